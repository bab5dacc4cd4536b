"""The manifest of the US source files, and the functions that verify and download them.

Each missing file takes one request, and is kept only if its SHA-256 checksum matches. Repository archives are not used,
because the one with the 51 IRS files contains about 2,000 others.
"""

import csv
import functools
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote

from spatial_ge.errors import InputError, import_extra
from spatial_ge.formatting import format_list
from spatial_ge.io.atomic import write_atomically
from spatial_ge.io.disk import compute_checksum
from spatial_ge.progress import log_progress, track_progress

MANIFEST = Path(__file__).with_name("manifest.csv")
GITHUB_URL = "https://raw.githubusercontent.com"
# The county dataset can be built without these three files.
OUTLINES = "gz_2010_us_050_00_20m.json"
STATE_FINANCE = "school_finance_by_state.csv"
COUNTY_POVERTY = "districts/saipe_county_est19all.xls"


@dataclass(frozen=True)
class SourceFile:
    """One row of the manifest.

    Attributes:
        name: The path relative to the directory of source files.
        url_path: The percent-encoded repository, commit and path on the server.
        sha256: The expected checksum, in hexadecimal.
        size: The expected size in bytes.
    """

    name: str
    url_path: str
    sha256: str
    size: int

    def is_valid_in(self, directory: Path) -> bool:
        """Return whether `directory` contains this file with the expected checksum."""
        path = directory / self.name
        return path.is_file() and compute_checksum(path) == self.sha256


@functools.cache
def read_manifest() -> tuple[SourceFile, ...]:
    """Read the manifest."""
    with MANIFEST.open(encoding="utf-8", newline="") as stream:
        return tuple(
            SourceFile(
                name=row["file"],
                url_path=quote(f"{row['repository']}/{row['commit']}/{row['path']}"),
                sha256=row["sha256"],
                size=int(row["bytes"]),
            )
            for row in csv.DictReader(stream)
        )


def verify_files(directory: Path, files: Sequence[SourceFile]) -> None:
    """Raise `InputError` unless `directory` contains each of `files` with its expected checksum.

    The builders read columns by position, so another version of a file could give wrong data without an error.
    """
    if not directory.is_dir():
        raise InputError(
            f"raw must be a directory that contains the source files listed in {MANIFEST}; got {directory}."
        )
    invalid_names = [file.name for file in files if not file.is_valid_in(directory)]
    missing_names = [name for name in invalid_names if not (directory / name).exists()]
    modified_names = [name for name in invalid_names if name not in missing_names]
    errors = []
    if missing_names:
        errors.append(f"missing: {format_list(missing_names)}")
    if modified_names:
        errors.append(f"modified or corrupt (the checksum differs): {format_list(modified_names)}")
    if errors:
        raise InputError(
            f"Source files in {directory} are {'; '.join(errors)}. {MANIFEST} lists the origin of each file."
        )


def download_files(
    directory: Path, files: Sequence[SourceFile], base_url: str | None = None, *, retry: bool = True
) -> None:
    """Download those of `files` that `directory` does not contain, with one request for each.

    A file is written only after its checksum is verified, so a later call resumes at the first missing file.

    Args:
        directory: The directory of source files.
        files: The manifest rows to download.
        base_url: The server. It defaults to `SPATIAL_GE_US_MIRROR` if that is set, and otherwise to GitHub.
        retry: Whether to retry failed requests. Pass False for an optional file, which then gets one attempt
            with a short timeout.
    """
    pending_files = [file for file in files if not file.is_valid_in(directory)]
    if not pending_files:
        return
    import_extra("requests", "us")
    from spatial_ge.data.us.http_client import DownloadError, HttpClient

    base_url = (base_url or os.environ.get("SPATIAL_GE_US_MIRROR") or GITHUB_URL).rstrip("/")
    with (
        HttpClient(retry=retry, is_github=base_url == GITHUB_URL) as client,
        track_progress(
            "Downloading the US data", sum(file.size for file in pending_files), "bytes"
        ) as advance,
    ):
        for index, file in enumerate(pending_files):
            log_progress(
                f"Downloading {index + 1} of {len(pending_files)}: {file.name} ({file.size / 1e6:.1f} MB)"
            )
            url = f"{base_url}/{file.url_path}"
            try:
                content = client.fetch_content(url, file.sha256, file.size)
            except DownloadError as error:
                raise InputError(
                    f"Cannot download {file.name} from {url}: {error}. Completed files are kept in {directory}, "
                    f"and the next run requests only the remaining {len(pending_files) - index} of {len(files)}. "
                    f"You can also obtain the files listed in {MANIFEST} by other means, and run: "
                    "spatial-ge data us --raw DIR --out DIR"
                ) from None
            with write_atomically(directory / file.name) as temporary_path:
                temporary_path.write_bytes(content)
            advance(file.size)
