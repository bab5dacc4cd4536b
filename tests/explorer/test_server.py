"""Tests of the explorer's HTTP server and of the command that starts it."""

import contextlib
import http.client
import json
import signal
import sys
import urllib.parse

import pytest

server = pytest.importorskip("spatial_ge.explorer.server")
EQUALIZATION_REQUEST = {"policy": {"kind": "equalization"}}


def send_request(port, path="/solve", body=EQUALIZATION_REQUEST, method="POST", **headers):
    """Send one request to the test server on the loopback `port`, and return its status code and text."""
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, timeout=60)) as connection:
        body = json.dumps(body).encode() if isinstance(body, dict) else body
        connection.request(method, path, body, {"Content-Type": "application/json", **headers})
        response = connection.getresponse()
        return response.status, response.read().decode()


@pytest.mark.quick
def test_server_rejects_foreign_host_origin_and_content_type(port):
    allowed_host = f"localhost:{port}"
    assert (
        send_request(port)[0]
        == send_request(port, Host=allowed_host, Origin=f"http://{allowed_host}")[0]
        == 200
    )
    for host in (
        "example.invalid",
        f"localhost.example.invalid:{port}",
        f"127.0.0.1:{port}@example.invalid",
        "",
    ):
        assert send_request(port, Host=host)[0] == send_request(port, "/", None, "GET", Host=host)[0] == 403
    for origin in ("http://example.invalid", "null", f"http://127.0.0.1:{port + 1}"):
        assert send_request(port, Origin=origin)[0] == 403
    assert send_request(port, **{"Content-Type": "text/plain"})[0] == 415
    with server.create_listener(0) as listener:
        assert listener.getsockname()[0] == "127.0.0.1"


def test_server_rejects_oversized_and_malformed_requests(port):
    oversized_body = b" " * server.MAX_REQUEST_BYTES + b"{}"
    assert (
        send_request(port, body=oversized_body)[0]
        == send_request(port, body=iter([oversized_body]))[0]
        == 413
    )  # sized, and chunked
    for body in (b"", b"[1]", b"\xff", b"[" * 100_000):
        assert send_request(port, body=body)[0] == 400
    policies = [
        None,
        {"kind": ["grant"]},
        {"kind": "grant", "amount": float("nan")},
        {"kind": "grant", "amount": 10**400},
        {"kind": "grant", "amount": True},
        {"kind": "grant", "amount": 1, "where": {"states": ["\ud800"]}},
        {"kind": "grant", "amount": 1, "where": {"top": "nothing"}},
    ]
    assert [send_request(port, body={"policy": policy})[0] for policy in policies] == [422] * len(policies)
    assert send_request(port, body={"policy": {"kind": "housing", "increase": 1e60}})[0] in (200, 422)


def test_responses_do_not_depend_on_named_files(port, tmp_path):
    path = tmp_path / "amounts.csv"
    requests = [
        ("/solve", {"policy": {"kind": "grant", "amount": str(path)}}),
        ("/solve", {"policy": {"kind": "grant", "budget": 1, "weights": str(path)}}),
        ("/solve", {"policy": {"kind": "funding", "weights": str(path)}}),
        ("/solve", {"policy": {"kind": "combination", "parts": [{"kind": "grant", "amount": str(path)}]}}),
        ("/download", {"file": "scenario.toml", "policies": [{"kind": "housing", "unit_cost": str(path)}]}),
        ("/solve", {"policy": {"kind": "grant", "amount": 1, "where": str(path)}}),
        ("/download", {"file": str(path), "policies": [{"kind": "equalization"}]}),
    ]
    expected = [send_request(port, *request) for request in requests]
    path.write_text("neighborhood,amount,weight,unit_cost\n01001,1,1,1\n")
    assert [send_request(port, *request) for request in requests] == expected and {
        status for status, _ in expected
    } == {422}
    assert send_request(port, str(path), None, "GET")[0] == 404


def test_explore_command_serves_page_and_exits_on_sigint(cli, small_directory, monkeypatch):
    pages = []

    def fetch_page_and_interrupt(address):
        try:
            pages.append(send_request(urllib.parse.urlsplit(address).port, "/", None, "GET"))
        finally:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr("webbrowser.open", fetch_page_and_interrupt)
    result = cli("explore", small_directory)
    assert (result.status, pages[0][0]) == (0, 200) and "The data are the baseline" in pages[0][1]
    assert result.out.startswith("The explorer is at http://127.0.0.1:") and "Stopped" in result.err


def test_explore_command_fails_early_on_busy_port_or_missing_extra(cli, small_directory, port, monkeypatch):
    busy = cli("explore", small_directory, "--port", port, "--no-browser")
    assert busy.status == 2 and f"port {port}" in busy.err and "Data:" not in busy.err
    monkeypatch.setitem(sys.modules, "uvicorn", None)
    missing = cli("explore", small_directory, "--no-browser")
    assert missing.status == 2 and ".[explore]" in missing.err
