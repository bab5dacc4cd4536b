"""Tests of the download of the US source files, against servers on loopback."""

import contextlib
import hashlib
import http.server
import logging
import ssl
import threading
from dataclasses import replace
from types import SimpleNamespace

import pytest
import trustme

from spatial_ge.data.us.download import SourceFile, download_files, read_manifest, verify_files
from spatial_ge.data.us.http_client import MAX_RATE_LIMIT_RETRIES, MAX_RETRIES, THROTTLE_DELAY
from spatial_ge.errors import InputError

CONTENT = b"county,rent\n" * 5000
FILE = SourceFile("sub/a.csv", "owner/a%20b.csv", hashlib.sha256(CONTENT).hexdigest(), len(CONTENT))
BODIES = {"valid": CONTENT, "corrupt": CONTENT[::-1], "truncated": CONTENT[:100]}
SERVER_DATE = {"Date": "Mon, 01 Jan 2001 00:00:00 GMT"}
SERVER_TIMESTAMP = 978307200


class ScriptedHandler(http.server.BaseHTTPRequestHandler):
    """Sends the next of `server.responses`, a key of BODIES or (status, headers), and then valid bodies."""

    def do_GET(self):
        self.server.paths.append(self.path)
        self.server.authorizations.append(self.headers["Authorization"])
        response = self.server.responses.pop(0) if self.server.responses else "valid"
        if isinstance(response, str):
            status, headers, body = 200, {"Content-Length": len(CONTENT)}, BODIES[response]
        else:
            status, headers, body = *response, b""
        self.send_response_only(status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)


@contextlib.contextmanager
def start_server():
    with http.server.HTTPServer(("127.0.0.1", 0), ScriptedHandler) as server:
        server.paths, server.authorizations, server.responses = [], [], []
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


@pytest.fixture
def server():
    with start_server() as server:
        yield server


@pytest.fixture(autouse=True)
def delays(monkeypatch):
    """The durations that the client passes to `time.sleep`, which returns at once."""
    durations = []
    monkeypatch.setattr("spatial_ge.data.us.http_client.time", SimpleNamespace(sleep=durations.append))
    return durations


def create_files(count):
    return [replace(FILE, name=f"{index}.csv", url_path=f"{index}.csv") for index in range(count)]


def test_download_requests_only_missing_or_corrupt_files(server, tmp_path, caplog):
    with caplog.at_level(logging.INFO, "spatial_ge"):
        download_files(tmp_path, [FILE], server.url)
    download_files(tmp_path, [FILE], server.url)
    assert server.paths == ["/owner/a%20b.csv"]
    assert FILE.name in caplog.text
    (tmp_path / FILE.name).write_bytes(b"corrupt")
    download_files(tmp_path, [FILE], server.url)
    assert (tmp_path / FILE.name).read_bytes() == CONTENT


def test_download_retries_transient_errors(server, tmp_path):
    server.responses = ["corrupt", (502, {}), "truncated"]
    download_files(tmp_path, [FILE], server.url)
    assert (tmp_path / FILE.name).read_bytes() == CONTENT
    assert len(server.paths) == 4


@pytest.mark.parametrize(
    ("response", "cause", "request_count"),
    [
        ("corrupt", FILE.sha256, MAX_RETRIES + 1),
        ("truncated", "truncated", MAX_RETRIES + 1),
        ((503, {}), "503", MAX_RETRIES + 1),
        ((404, {}), "404", 1),
        ((200, {"Content-Type": "text/html"}), "HTML", 1),
    ],
)
def test_persistent_error_is_reported_and_writes_no_file(server, tmp_path, response, cause, request_count):
    server.responses = [response] * 20
    with pytest.raises(InputError, match=f"sub/a.csv.*{cause}"):
        download_files(tmp_path, [FILE], server.url)
    assert len(server.paths) == request_count
    assert not list(tmp_path.glob("sub/*"))


@pytest.mark.parametrize("response", ["corrupt", (503, {}), (429, {"Retry-After": "1"})])
def test_optional_file_gets_one_attempt(server, tmp_path, delays, response):
    server.responses = [response]
    with pytest.raises(InputError, match=FILE.name):
        download_files(tmp_path, [FILE], server.url, retry=False)
    assert (len(server.paths), delays) == (1, [])


@pytest.mark.quick
def test_download_sleeps_for_stated_delay_then_throttles(server, tmp_path, delays):
    server.responses = [
        (429, {"Retry-After": "soon"}),
        (429, {"Retry-After": "17"}),
        (503, SERVER_DATE | {"Retry-After": "Mon, 01 Jan 2001 00:00:42 GMT"}),
    ]
    download_files(tmp_path, create_files(2), server.url)
    assert delays == [60, 17, 42, THROTTLE_DELAY]
    assert (tmp_path / "1.csv").read_bytes() == CONTENT


def create_reset_headers(seconds):
    return SERVER_DATE | {"X-RateLimit-Remaining": "0", "X-RateLimit-Reset": SERVER_TIMESTAMP + seconds}


@pytest.mark.parametrize(
    ("headers", "expected_delay"), [({}, 60), ({"Retry-After": "5"}, 5), (create_reset_headers(90), 90)]
)
def test_status_403_is_retried_as_rate_limit(server, tmp_path, delays, headers, expected_delay):
    server.responses = [(403, headers)]
    download_files(tmp_path, [FILE], server.url)
    assert delays == [expected_delay]
    assert FILE.is_valid_in(tmp_path)


@pytest.mark.parametrize(
    ("response", "message", "expected_delays"),
    [
        ((429, {"Retry-After": "1800"}), "429.* 30 minutes", []),
        ((403, create_reset_headers(2461)), "403.* 42 minutes", []),
        ((429, {}), "429.* 180 s .*unknown", [60, 120]),
        ((403, {}), "403.*proxy.* 180 s .*unknown", [60, 120]),
        ((429, {"Retry-After": "60"}), "429.* 480 s .*unknown", [60] * MAX_RATE_LIMIT_RETRIES),
    ],
)
def test_rate_limit_error_reports_true_delay(server, tmp_path, delays, response, message, expected_delays):
    server.responses = [response] * 20
    with pytest.raises(InputError, match=message) as raised:
        download_files(tmp_path, [FILE], server.url)
    assert "1 minute" not in str(raised.value)
    assert delays == expected_delays
    assert len(server.paths) == len(expected_delays) + 1


def test_download_resumes_after_rate_limit(server, tmp_path):
    files = create_files(9)
    server.responses = [*["valid"] * 6, (403, create_reset_headers(3600))]
    with pytest.raises(InputError, match=r"6\.csv.* 60 minutes.* 3 of 9"):
        download_files(tmp_path, files, server.url)
    download_files(tmp_path, files, server.url)
    assert server.paths == [f"/{index}.csv" for index in [*range(7), 6, 7, 8]]
    verify_files(tmp_path, files)


@pytest.fixture
def github(server, monkeypatch):
    """The loopback server as the default server, with GITHUB_TOKEN set."""
    monkeypatch.setattr("spatial_ge.data.us.download.GITHUB_URL", server.url)
    monkeypatch.delenv("SPATIAL_GE_US_MIRROR")
    monkeypatch.setenv("GITHUB_TOKEN", "example-token\n")
    return server


def test_token_is_sent_to_github_but_not_to_redirect_target(github, tmp_path):
    with start_server() as target:
        github.responses = [(302, {"Location": f"{target.url}/a.csv"})]
        download_files(tmp_path, [FILE])
    assert (github.authorizations, target.authorizations) == (["Bearer example-token"], [None])


def test_token_is_not_sent_to_mirror(github, tmp_path, monkeypatch):
    with start_server() as mirror:
        monkeypatch.setenv("SPATIAL_GE_US_MIRROR", mirror.url)
        download_files(tmp_path, [FILE])
    assert (github.authorizations, mirror.authorizations) == ([], [None])


@pytest.mark.parametrize("status", [401, 404])
def test_rejected_token_is_sent_once(github, tmp_path, status):
    github.responses = [(status, {})]
    download_files(tmp_path, create_files(2))
    assert github.authorizations == ["Bearer example-token", None, None]


def test_malformed_token_is_omitted_from_error(github, tmp_path, monkeypatch):
    monkeypatch.setenv("GITHUB_TOKEN", "example\ntoken")
    with pytest.raises(InputError, match="GITHUB_TOKEN") as raised:
        download_files(tmp_path, [FILE])
    assert "example" not in str(raised.value)
    assert github.paths == []


def test_rate_limit_error_suggests_token_if_unset(github, tmp_path, monkeypatch):
    monkeypatch.delenv("GITHUB_TOKEN")
    github.responses = [(429, {"Retry-After": "3600"})]
    with pytest.raises(InputError, match="GITHUB_TOKEN"):
        download_files(tmp_path, [FILE])
    assert github.authorizations == [None]


def test_certificate_error_is_distinguished_from_connection_error(server, tmp_path, monkeypatch):
    authority = trustme.CA()
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    server.socket = context.wrap_socket(server.socket, server_side=True)
    https_url = server.url.replace("http:", "https:")
    with pytest.raises(InputError, match=r"certificate.*REQUESTS_CA_BUNDLE") as raised:
        download_files(tmp_path, [FILE], https_url)
    assert "online" not in str(raised.value)
    authority.cert_pem.write_to_path(tmp_path / "authority.pem")
    monkeypatch.setenv("REQUESTS_CA_BUNDLE", str(tmp_path / "authority.pem"))
    download_files(tmp_path, [FILE], https_url)
    assert FILE.is_valid_in(tmp_path)


def test_invalid_url_error_names_mirror_variable(tmp_path):
    with pytest.raises(InputError, match="SPATIAL_GE_US_MIRROR"):
        download_files(tmp_path, [FILE], "127.0.0.1")


def test_unwritable_directory_error_names_path(server, tmp_path):
    (tmp_path / "sub").write_text("a file")
    with pytest.raises(InputError, match=f"{tmp_path.name}.sub"):
        download_files(tmp_path, [FILE], server.url)


def test_command_exits_with_status_2_when_offline(cli, tmp_path):
    result = cli("data", "us", "--out", tmp_path / "us")
    assert result.status == 2
    assert all(text in result.err for text in ("http://127.0.0.1:", "online", "--raw"))
    assert not (tmp_path / "us").exists()


def test_verification_names_modified_and_missing_files(cli, tmp_path):
    (tmp_path / "sub").mkdir()
    (tmp_path / FILE.name).write_bytes(CONTENT[:-1])
    with pytest.raises(InputError, match=r"checksum.*sub/a\.csv"):
        verify_files(tmp_path, [FILE])
    assert "missing: ACS_13" in cli("data", "us", "--raw", tmp_path / "sub", "--out", tmp_path / "us").err


def test_url_paths_are_percent_encoded():
    assert any(
        file.url_path.endswith("/data/ELSI_school%20year%202019%202020.csv") for file in read_manifest()
    )
