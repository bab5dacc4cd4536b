"""Reading and writing of dataset directories and tables."""

import hashlib
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from spatial_ge.data.distances import compute_great_circle_distances
from spatial_ge.data.reading import dataset_from_tables, read_dataset
from spatial_ge.data.writing import write_dataset
from spatial_ge.errors import InputError, SpatialWarning

ID_DTYPES = dict.fromkeys(["neighborhood", "market", "state", "division", "origin", "destination"], str)


@pytest.fixture(scope="module")
def reference(small_directory):
    return read_dataset(small_directory)


def read_expecting_note(directory, note, **options):
    with pytest.warns(SpatialWarning, match=note):
        dataset = read_dataset(directory, **options)
    assert any(note in recorded_note for recorded_note in dataset.provenance.notes)
    return dataset


def test_values_and_checksums_match_independent_reading(reference, small_directory):
    for name in ("neighborhoods", "markets", "flows"):
        path = small_directory / f"{name}.csv"
        expected = pd.read_csv(path, dtype=ID_DTYPES)
        expected = expected.astype(dict.fromkeys(expected.select_dtypes("number"), float))
        pd.testing.assert_frame_equal(getattr(reference, name), expected)
        assert reference.provenance.checksums[path.name] == hashlib.sha256(path.read_bytes()).hexdigest()
    assert (reference.flow_years, reference.provenance.notes) == (5, ())


def test_reading_imports_neither_jax_nor_xarray(small_directory):
    script = f"import sys, spatial_ge as sg; sg.read_dataset({str(small_directory)!r}); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert not {"jax", "xarray", "scipy"} & set(loaded.split())


def test_tables_may_have_different_formats(reference, tmp_path, assert_same_tables):
    reference.neighborhoods.to_excel(tmp_path / "Neighbourhoods.XLSX", index=False)
    reference.markets.to_stata(tmp_path / "markets.dta")
    reference.flows.to_parquet(tmp_path / "flows.parquet")
    assert_same_tables(read_dataset(tmp_path), reference)
    reference.flows.to_csv(tmp_path / "flows.tsv.gz", sep="\t")
    with pytest.raises(InputError, match=r"flows\.parquet and flows\.tsv\.gz"):
        read_dataset(tmp_path)


def test_empty_rows_of_dataframes_are_dropped(reference, tables, assert_same_tables):
    tables["markets"] = tables["markets"].reindex(range(14))
    assert_same_tables(dataset_from_tables(**tables), reference)


@pytest.mark.parametrize("dtype", [int, float])
@pytest.mark.parametrize(
    ("table", "columns"),
    [("neighborhoods", ["market", "state"]), ("markets", ["market", "state"]), ("flows", ["origin"])],
)
def test_leading_zeros_of_ids_are_restored(
    reference, tables, write_tables, assert_same_tables, table, columns, dtype
):
    tables[table] = tables[table].astype(dict.fromkeys(columns, dtype))
    assert_same_tables(
        read_expecting_note(write_tables(), "ids such as 100 were matched to 00100"), reference
    )


def test_ids_differing_in_leading_zeros_stay_distinct_with_note(tables, write_tables):
    tables["neighborhoods"].loc[1, "neighborhood"] = "1001"
    assert len(read_expecting_note(write_tables(), "differ only in leading zeros").neighborhoods) == 40


def test_unused_option_gets_note(small_directory):
    dataset = read_expecting_note(small_directory, "complete_zones has no effect", complete_zones=True)
    assert len(dataset.neighborhoods) == 40


def test_missing_value_tokens_are_valid_ids(tables, write_tables):
    for name, table in tables.items():
        tables[name] = table.replace({"00100": "NA", "01001": "null", "02": "None"})
    assert read_dataset(write_tables()).neighborhoods.loc[
        0, ["neighborhood", "market", "state"]
    ].tolist() == [
        "null",
        "NA",
        "None",
    ]


def test_column_mappings_of_argument_and_settings_file_are_merged(
    reference, tables, write_tables, assert_same_tables
):
    tables["neighborhoods"] = tables["neighborhoods"].rename(columns={"rent": "Miete", "market": "cz"})
    directory = write_tables()
    (directory / "dataset.toml").write_text('[columns.neighborhoods]\nrent = "Miete"\n')
    assert_same_tables(read_dataset(directory, columns={"neighborhoods": {"market": "cz"}}), reference)
    with pytest.raises(InputError, match="no column 'label'"):
        read_dataset(directory, columns={"neighborhoods": {"market": "cz", "name": "label"}})


def test_percentage_rates_are_converted_to_shares(reference, tables, write_tables, assert_same_tables):
    for column in ("college_rate_low", "college_rate_high"):
        tables["neighborhoods"][column] = (100 * tables["neighborhoods"][column].astype(float)).round(2)
    assert_same_tables(read_expecting_note(write_tables(), "read as percentages"), reference)
    tables["neighborhoods"].loc[3, "college_rate_low"] = 0.8
    with pytest.raises(InputError, match="rates_in_percent"):
        read_dataset(write_tables(), drop_unusable=True)
    assert (
        read_expecting_note(write_tables(), "as asked", rates_in_percent=True).neighborhoods[
            "college_rate_low"
        ][3]
        == 0.008
    )


def test_percent_signs_are_not_divided_twice(tables, write_tables):
    tables["neighborhoods"][["college_rate_low", "college_rate_high"]] = "39%"
    assert (
        read_dataset(write_tables(), rates_in_percent=True).neighborhoods["college_rate_low"] == 0.39
    ).all()


@pytest.mark.parametrize(("separator", "decimal", "cell"), [(",", ".", "1,234"), (";", ",", "1.234")])
def test_flows_inherit_decimal_mark_of_neighborhoods(
    reference, tables, write_tables, separator, decimal, cell
):
    tables.update(neighborhoods=reference.neighborhoods, markets=reference.markets)
    tables["flows"].loc[0, "flow_low_parent"] = cell
    assert (
        read_expecting_note(write_tables(sep=separator, decimal=decimal), "is 1234").flows["flow_low_parent"][
            0
        ]
        == 1234
    )


def test_repeated_pairs_are_summed_only_on_request(reference, tables, write_tables):
    tables["flows"] = tables["flows"].iloc[[*range(144), 0]]
    with pytest.raises(InputError, match=r"rows 2 \('00100 to 00100'\), 146 .*sum_repeated_pairs"):
        read_dataset(write_tables())
    flows = read_expecting_note(write_tables(), "summed", sum_repeated_pairs=True).flows
    assert len(flows) == 144
    assert flows["flow_low_parent"][0] == 2 * reference.flows["flow_low_parent"][0]


@pytest.mark.parametrize("labels", [("No", "YES"), ("rural", "Urban"), ("FALSE", "TRUE"), ("0.0", "1.0")])
def test_urban_labels_are_converted_to_numbers(reference, tables, write_tables, assert_same_tables, labels):
    tables["markets"]["urban"] = tables["markets"]["urban"].map(dict(zip("01", labels, strict=True)))
    assert_same_tables(read_dataset(write_tables()), reference)


def test_missing_optional_values_get_defaults(reference, tables, write_tables):
    places = tables["neighborhoods"].assign(latitude="40", longitude="-90", housing_elasticity=None)
    places.loc[0, ["name", "latitude"]] = None
    tables["neighborhoods"] = places
    neighborhoods = read_expecting_note(write_tables(), "the market's coordinates").neighborhoods
    assert neighborhoods.loc[0, ["name", "longitude"]].tolist() == [
        "01001",
        reference.markets["longitude"][0],
    ]
    assert "housing_elasticity" not in neighborhoods


def test_single_market_without_state_funding_is_valid(tables):
    places = tables["neighborhoods"][:1].assign(funding_state=0)
    assert len(dataset_from_tables(places, tables["markets"][:1], tables["flows"][:1]).markets) == 1


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("flow_year = 1", "'?flow_year'?. Did you mean 'flow_years'"),
        ("flow_years = 2", "flow_years.*1 or 5"),
        ("flow_years = true", "flow_years"),
        ('encoding = "klingon"', "encoding.*klingon"),
        ('[columns]\nrent = "Miete"', "columns.*'rent'"),
        ('[columns.markets]\nwage_lo = "w"', "Did you mean 'wage_low'"),
    ],
)
def test_invalid_settings_file_names_key(write_tables, text, message):
    (write_tables() / "dataset.toml").write_text(text)
    with pytest.raises(InputError, match=f"dataset.toml.*{message}"):
        read_dataset(write_tables())


def test_round_trip_preserves_provenance_and_special_characters(tables, tmp_path, assert_same_tables):
    tables["neighborhoods"].loc[:2, "name"] = ["=cmd()", 'A "b",\nc', "Łódź"]
    provenance = {"name": 'Nowhere "x"', "made_up": True, "notes": ("a", "b\nc"), "credits": ("d",)}
    dataset = dataset_from_tables(**tables, flow_years=1, **provenance)
    write_dataset(dataset, tmp_path / "out")
    reloaded = read_dataset(tmp_path / "out")
    assert_same_tables(reloaded, dataset)
    assert {key: getattr(reloaded.provenance, key) for key in provenance} == provenance


def test_distances_match_closed_forms():
    distances = compute_great_circle_distances([0, 0, 90, 0, 1e-7], [0, 90, 10, 180, 0])
    np.testing.assert_allclose(distances[0], 6371 * np.radians([0, 90, 90, 180, 1e-7]), rtol=1e-7)
    np.testing.assert_array_equal(distances, distances.T)


def test_round_trip_preserves_model_defaults(write_tables, tmp_path):
    directory = write_tables()
    assert read_dataset(directory).provenance.model == {}
    (directory / "dataset.toml").write_text('[model]\nbaseline = "data"\nlocal_ownership = 0.65')
    write_dataset(read_dataset(directory), tmp_path / "copy")
    assert read_dataset(tmp_path / "copy").provenance.model == {"baseline": "data", "local_ownership": 0.65}
    for invalid_text in ("model = 3", "[model.baseline]", "[model]\nlocal_ownership = nan"):
        (directory / "dataset.toml").write_text(invalid_text)
        with pytest.raises(InputError, match=r"dataset\.toml: model"):
            read_dataset(directory)


def test_directory_may_contain_compressed_tables(reference, tables, tmp_path, assert_same_tables):
    for (name, table), suffix in zip(tables.items(), ("bz2", "xz", "gz"), strict=True):
        table.to_csv(tmp_path / f"{name}.csv.{suffix}", index=False)
    assert_same_tables(read_dataset(tmp_path), reference)


@pytest.mark.parametrize(
    "convert_frame",
    [pl.from_pandas, lambda frame: pl.from_pandas(frame).lazy(), pa.Table.from_pandas],
    ids=["polars", "lazy polars", "pyarrow"],
)
def test_tables_may_be_frames_of_other_libraries(reference, assert_same_tables, convert_frame):
    state_ids = reference.neighborhoods["state"].unique()
    states = pd.DataFrame({"state": state_ids, "name": [f"State {id_}" for id_ in state_ids]})
    frames = map(convert_frame, (reference.neighborhoods, reference.markets, reference.flows))
    dataset = dataset_from_tables(*frames, states=convert_frame(states))
    assert_same_tables(dataset, reference)
    assert dataset.states["name"].tolist() == states["name"].tolist()


def test_table_of_invalid_type_names_argument(tables):
    with pytest.raises(InputError, match=r"^markets .*got dict"):
        dataset_from_tables(**tables | {"markets": {"market": ["a"]}})
