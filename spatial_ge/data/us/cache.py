"""The entry point for the US datasets, which are built once and then read from the user's cache."""

import contextlib
import hashlib
from dataclasses import replace
from pathlib import Path

from spatial_ge.arguments import require_choice
from spatial_ge.data.dataset import Dataset
from spatial_ge.data.outlines import read_outline_file
from spatial_ge.data.reading import inspect_directory
from spatial_ge.data.us import counties, districts, metadata, sources
from spatial_ge.data.us.download import (
    COUNTY_POVERTY,
    MANIFEST,
    OUTLINES,
    STATE_FINANCE,
    SourceFile,
    download_files,
    read_manifest,
    verify_files,
)
from spatial_ge.data.us.finance_2010 import rescale_funding_to_2010
from spatial_ge.data.writing import write_dataset
from spatial_ge.errors import InputError, emit_warning, import_extra
from spatial_ge.io.atomic import is_output_intact, write_atomically
from spatial_ge.io.disk import PathLike, get_cache_directory
from spatial_ge.progress import log_notes


def us_dataset(
    raw: PathLike | None = None,
    complete_zones: bool = False,
    *,
    school_year: int = 2020,
    level: str = "county",
) -> Dataset:
    """Load the dataset of US counties or school districts in commuting zones.

    Several columns are imputed, as `provenance.notes` describes.

    The counties are built by these rules:

    - Markets: Opportunity Insights gives the zones' names, and the zones of newer counties. A zone's state is the one
      with most of its adults, and its coordinates are its counties' mean, weighted by adults. County codes 12025,
      46102, 02158, 51560 and 51780 become 12086, 46113, 02270, 51005 and 51083.
    - Parents: Let g be the log of households with children per adult, clipped to its 1st and 99th percentiles, and set
      to the median where it is missing. The parent share is logistic(c + g/(1 − φ)), with c such that the national
      share is φ: 0.56 for low and 0.63 for high education.
    - Wages: The median earnings of five education groups are averaged by their adults over the zone's kept counties.
    - Students and funding: They are sums over the districts with students and revenue. New York City reports its
      revenue once, and its five counties share it in proportion to students.
    - College rates: A rate is the zone's college attendance at parents' income rank 25 or 75, plus a slope times the
      difference between the county's and the zone's expected child income rank (0 if unknown). The slope is that of
      attendance on income rank across zones, weighted by children. The result is clipped to between 5% and 95%.
    - Housing elasticity: A missing value is imputed as the state's highest value, or else the nation's.
    - Child poverty: It is the share of children aged 5 to 17 in families who are poor.
    - Flows: The named county pairs and the stayers of one year are summed to zones.
    - Selection: A county is kept if it has every column except `household_income`, at least 5 adults of each type, no
      negative funding, and $4,000 to $60,000 of funding per student. `complete_zones` leaves 2,918 counties in 674
      zones, with 95.0% of the adults.

    The districts are built by these rules:

    - College share, rent and household income: The population of each intersection of a ZIP area and a district starts
      from its land area, and is fitted to the populations of both in 30 rounds of proportional scaling. A district's
      value is the population-weighted mean over its intersections.
    - Adults and parents: The market's adults are allocated to its districts by population, and split by the college
      share. Parents are imputed as for counties, with g the log of children per adult.
    - Students: New York City takes the students of its geographic districts. High-school districts are allocated to the
      elementary districts that they overlap, in proportion to the population of the shared land.
    - College rates: The log-odds are the county's, plus a slope times the district's child poverty less its county's
      mean. The slopes, −1.49 and −0.40, are those among the counties of a market, weighted by students. The result is
      clipped to between 5% and 95%.
    - Outlines: They are matched to ids by their names in SAIPE 2013, and districts with the same name are distinguished
      by their offices.
    - Selection: A district is kept if it has a market, a position, a rent, a college share strictly between 0 and 1, at
      least 100 people, 10 children and 10 students, no negative funding, and $4,000 to $60,000 per student. That keeps
      99.4% of people.

    With `school_year=2010`, funding is multiplied by one factor for each state and source. The files in `raw` must have
    the names in the manifest, and the totals by state are needed only for 2010.

    Args:
        raw: A directory that contains the source files. By default they are downloaded to the user's cache: 39 MB
            for counties, and 54 MB for districts.
        complete_zones: Whether to drop every zone that lost a county, as the paper's main sample does.
        school_year: 2020 for the measured funding, or 2010 to scale each state's funding to its revenue per student
            in that year.
        level: "county" or "district".

    Returns:
        The dataset, with outlines and the columns `household_income` and `child_poverty`. For counties, the outlines
        and `child_poverty` are each omitted if their source file is unavailable.

    Example:
        >>> import spatial_ge as sg
        >>> len(sg.us_dataset().neighborhoods)  # doctest: +SKIP
        3063
    """
    require_choice("school_year", school_year, (2010, 2020))
    require_choice("level", level, ("county", "district"))
    source_directory = None if raw is None else Path(raw).expanduser()
    dataset = _load_or_build(source_directory, level, complete_zones)
    used_names = [file.name for file in _list_required_files(level)]
    if school_year == 2010:
        dataset = rescale_funding_to_2010(
            dataset, _fetch_extra_file(STATE_FINANCE, source_directory, retry=True)
        )
        used_names.append(STATE_FINANCE)
    credits = list(dataset.provenance.credits)
    for name, add_to_dataset, credit, consequence in _OPTIONAL_COUNTY_SOURCES if level == "county" else ():
        try:
            dataset = add_to_dataset(dataset, _fetch_extra_file(name, source_directory, retry=False))
        except (InputError, OSError) as error:
            log_notes([f"{consequence}. {error}"])
        else:
            credits.append(credit)
            used_names.append(name)
    checksums = {file.name: file.sha256 for file in read_manifest() if file.name in used_names}
    return replace(
        dataset, provenance=replace(dataset.provenance, credits=tuple(credits), checksums=checksums)
    )


def _add_county_outlines(dataset: Dataset, source_directory: Path) -> Dataset:
    return replace(dataset, outlines=read_outline_file(source_directory / OUTLINES))


def _add_county_poverty(dataset: Dataset, source_directory: Path) -> Dataset:
    import_extra("python_calamine", "us")
    poverty = (
        dataset.neighborhoods["neighborhood"].astype(int).map(sources.read_county_poverty(source_directory))
    )
    return replace(dataset, neighborhoods=dataset.neighborhoods.assign(child_poverty=poverty))


# The file, the function that adds it to the dataset, its credit, and the consequence of its absence.
_OPTIONAL_COUNTY_SOURCES = (
    (
        OUTLINES,
        _add_county_outlines,
        metadata.COUNTY_OUTLINES_CREDIT,
        "without the counties' outlines, maps show dots",
    ),
    (
        COUNTY_POVERTY,
        _add_county_poverty,
        metadata.POVERTY_CREDIT,
        "the counties have no column child_poverty",
    ),
)


def _list_required_files(level: str) -> list[SourceFile]:
    """Return the source files without which the dataset of `level` cannot be built."""
    files = [file for file in read_manifest() if file.name not in (OUTLINES, STATE_FINANCE)]
    return [file for file in files if level == "district" or not file.name.startswith("districts/")]


def _get_download_directory() -> Path:
    return get_cache_directory() / "us/raw"


def _compute_build_directory(level: str, complete_zones: bool) -> Path:
    """Return the cache directory of a dataset. Its name has a hash of the manifest and of this package's code."""
    inputs = [MANIFEST, *sorted(MANIFEST.parent.glob("*.py"))]
    cache_key = hashlib.sha256(b"".join(path.read_bytes() for path in inputs)).hexdigest()[:12]
    variant = ("-districts" if level == "district" else "") + ("-complete-zones" if complete_zones else "")
    return get_cache_directory() / f"us/built-{cache_key}{variant}"


def _load_or_build(source_directory: Path | None, level: str, complete_zones: bool) -> Dataset:
    """Read the dataset from the cache if its checksums match, and otherwise build it and write it to the cache."""
    if source_directory is not None:
        verify_files(source_directory, _list_required_files(level))
    build_directory = _compute_build_directory(level, complete_zones)
    if is_output_intact(build_directory, "dataset"):
        with contextlib.suppress(InputError, OSError):  # Another process may be replacing the files.
            return inspect_directory(build_directory).require_dataset()

    for module in ("python_calamine", "rdata"):
        import_extra(module, "us")
    if source_directory is None:
        source_directory = _get_download_directory()
        download_files(source_directory, _list_required_files(level))
    if level == "district":
        county_dataset = _load_or_build(source_directory, "county", complete_zones)
        dataset = districts.build_district_dataset(source_directory, county_dataset)
    else:
        dataset = counties.build_county_dataset(source_directory, complete_zones)
    try:
        write_dataset(dataset, build_directory)
    except (InputError, OSError) as error:
        emit_warning(f"The US dataset could not be cached. {error}")
    return dataset


def _fetch_extra_file(name: str, source_directory: Path | None, retry: bool) -> Path:
    """Return a directory that contains the verified source file `name`, which the cached tables do not include.

    The file is downloaded if `source_directory` is None. Otherwise it is copied to the cache for later runs.
    """
    (file,) = (file for file in read_manifest() if file.name == name)
    download_directory = _get_download_directory()
    if source_directory is None:
        download_files(download_directory, [file], retry=retry)
        return download_directory
    verify_files(source_directory, [file])
    if not file.is_valid_in(download_directory):
        with contextlib.suppress(InputError), write_atomically(download_directory / name) as temporary_path:
            temporary_path.write_bytes((source_directory / name).read_bytes())
    return source_directory
