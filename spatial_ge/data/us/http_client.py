"""An HTTP client that verifies checksums and obeys rate limits. It requires the extra `us`.

Connection errors, server errors and corrupt transfers are each retried three times. A response with status 429 or 403,
or with a `Retry-After` header, is treated as a rate limit. The download then waits as long as the server asks, for up
to five minutes at a time and eight times for each file, and afterwards pauses for one second between files. If the
server states no time, the download waits for one minute and then for two. If that is not enough, it stops and says when
to run it again.
"""

import email.utils
import hashlib
import itertools
import math
import os
import re
import time
from http import HTTPStatus
from typing import Self

import requests
from requests.adapters import HTTPAdapter
from urllib3.util import Retry

from spatial_ge.errors import InputError
from spatial_ge.formatting import format_count
from spatial_ge.progress import logger

MAX_RETRIES = 3
BACKOFF_FACTOR = 1.5  # urllib3 then sleeps for 0, 3 and 6 seconds before the retries
# All durations are in seconds.
TIMEOUT = 30
SINGLE_ATTEMPT_TIMEOUT = 5
MAX_RATE_LIMIT_DELAY = 300  # a longer delay is reported to the user, and the download stops
MAX_RATE_LIMIT_RETRIES = 8  # for each file, if the server states the delay
DEFAULT_RATE_LIMIT_DELAYS = (60, 120)  # for each file, if it does not
THROTTLE_DELAY = 1  # between files, after the first rate-limit response


class DownloadError(Exception):
    """A request failed. The message is a clause that states the cause and any hint."""


class _TransferError(DownloadError):
    """The response body is truncated or has the wrong checksum."""


class _RateLimitError(DownloadError):
    """The server rejected the request, and may accept it after `delay` seconds (None if it states no delay)."""

    def __init__(self, message: str, delay: float | None) -> None:
        super().__init__(message)
        self.delay = delay


class _TransientErrorRetry(Retry):
    """A retry policy that passes responses with Retry-After to the caller, which can report the delay."""

    def is_retry(self, method: str, status_code: int, has_retry_after: bool = False) -> bool:
        return not has_retry_after and super().is_retry(method, status_code)


class HttpClient:
    """A context manager that downloads files over one persistent connection.

    Args:
        retry: Whether to retry after transient errors and rate limits.
        is_github: Whether the URLs are GitHub's. Only then is `GITHUB_TOKEN` sent.
    """

    def __init__(self, *, retry: bool, is_github: bool) -> None:
        self._retry = retry
        self._is_github = is_github
        self._is_throttled = False
        self._token = _read_github_token() if is_github else None
        self._session = requests.Session()
        policy = _TransientErrorRetry(
            total=MAX_RETRIES if retry else 0,
            other=0,  # certificate errors are permanent
            backoff_factor=BACKOFF_FACTOR,
            status_forcelist=(408, 500, 502, 503, 504),
            raise_on_status=False,
        )
        for scheme in ("http://", "https://"):
            self._session.mount(scheme, HTTPAdapter(max_retries=policy))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._session.close()

    def fetch_content(self, url: str, sha256: str, size: int) -> bytes:
        """Return the body at `url`, which must have the checksum `sha256` and at most `size` bytes.

        urllib3 retries connection errors and server errors. It returns before the body is read, so a truncated
        or corrupt body is retried here, as is a rate limit.
        """
        if self._is_throttled:
            time.sleep(THROTTLE_DELAY)
        transfer_retries = itertools.count(1)
        delays: list[float] = []
        while True:
            try:
                return self._request_content(url, sha256, size)
            except _TransferError:
                if not self._retry or next(transfer_retries) > MAX_RETRIES:
                    raise
            except _RateLimitError as error:
                delay = _select_delay(error.delay, len(delays)) if self._retry else None
                if delay is None:
                    raise DownloadError(self._describe_rate_limit(error, delays)) from None
                logger.info(f"Retrying in {delay:.0f} s: {error}")
                time.sleep(delay)
                delays.append(delay)
                self._is_throttled = True

    def _request_content(self, url: str, sha256: str, size: int) -> bytes:
        """Request `url` and return the verified body, or raise a `DownloadError`."""
        content = bytearray()
        try:
            with self._send_request(url) as response:
                _raise_for_status(response)
                for chunk in response.iter_content(2**16):
                    content += chunk
                    if len(content) > size:
                        break
        except requests.exceptions.ChunkedEncodingError:
            raise _TransferError("the response was truncated") from None
        except OSError as error:  # the base class of all exceptions in requests
            # A connection that stalls after some of the body has arrived is past urllib3's retries.
            error_type = _TransferError if content else DownloadError
            raise error_type(_describe_connection_error(error)) from None
        if hashlib.sha256(content).hexdigest() == sha256:
            return bytes(content)
        if "html" in response.headers.get("Content-Type", ""):
            raise DownloadError("the response is an HTML page. This network may require a login")
        raise _TransferError(f"the response does not have the expected checksum {sha256}")

    def _send_request(self, url: str) -> requests.Response:
        """Send a GET request, and return the response with its body unread."""
        response = self._session.get(
            url,
            auth=self._add_token if self._token else None,
            timeout=TIMEOUT if self._retry else SINGLE_ATTEMPT_TIMEOUT,
            stream=True,
        )
        # An invalid token fails even for a public file.
        if self._token and response.status_code in (HTTPStatus.UNAUTHORIZED, HTTPStatus.NOT_FOUND):
            logger.info(
                f"GitHub returned {response.status_code} with GITHUB_TOKEN; continuing without the token"
            )
            response.close()
            self._token = None
            return self._send_request(url)
        return response

    def _add_token(self, request: requests.PreparedRequest) -> requests.PreparedRequest:
        """Set the Authorization header, which requests removes on a redirect to another host or port."""
        request.headers["Authorization"] = f"Bearer {self._token}"
        return request

    def _describe_rate_limit(self, error: _RateLimitError, delays: list[float]) -> str:
        """Describe a rate limit that persists after sleeping for `delays`, and say when to run again."""
        message = str(error)
        if delays:
            message += f" on attempt {len(delays) + 1}, after {sum(delays):.0f} s of waiting"
        if error.delay is not None and (error.delay > MAX_RATE_LIMIT_DELAY or not delays):
            minutes = format_count(max(math.ceil(error.delay / 60), 1), "minute")
            message += f". The server says to run again in {minutes}"
        else:
            # A delay that has already proved too short would be false advice.
            message += (
                ". The time until it accepts requests is unknown; an hourly limit resets within 60 minutes"
            )
        if self._is_github and not self._token:
            message += ". Setting GITHUB_TOKEN to a valid token may raise the limit"
        return message


def _read_github_token() -> str | None:
    """Return the value of `GITHUB_TOKEN`, if it is set. No error message may contain that value."""
    token = os.environ.get("GITHUB_TOKEN", "").strip()
    if not (token.isascii() and token.isprintable()):
        raise InputError("GITHUB_TOKEN must contain only printable ASCII characters. Correct it or unset it.")
    return token or None


def _select_delay(stated_delay: float | None, retry_count: int) -> float | None:
    """Return the seconds to sleep after `retry_count` rate-limit retries, or None to stop retrying."""
    if stated_delay is None:
        return (
            DEFAULT_RATE_LIMIT_DELAYS[retry_count] if retry_count < len(DEFAULT_RATE_LIMIT_DELAYS) else None
        )
    if stated_delay > MAX_RATE_LIMIT_DELAY or retry_count >= MAX_RATE_LIMIT_RETRIES:
        return None
    return max(stated_delay, THROTTLE_DELAY)


def _raise_for_status(response: requests.Response) -> None:
    """Raise a `DownloadError` if the status is an error. GitHub signals a rate limit with 403 or 429."""
    if response.ok:
        return
    message = f"the server returned {response.status_code} {response.reason}"
    delay = _parse_rate_limit_delay(response)
    if delay is not None or response.status_code == HTTPStatus.TOO_MANY_REQUESTS:
        raise _RateLimitError(f"{message} (a rate limit)", delay)
    if response.status_code == HTTPStatus.FORBIDDEN:
        raise _RateLimitError(f"{message} (a rate limit, or a proxy that blocks the server)", None)
    is_transient = response.status_code >= HTTPStatus.INTERNAL_SERVER_ERROR
    raise DownloadError(f"{message}. Run again later" if is_transient else message)


def _parse_rate_limit_delay(response: requests.Response) -> float | None:
    """Return the seconds that Retry-After or X-RateLimit-Reset asks for, or None if neither is valid.

    A timestamp is compared with the response's Date header, because the local clock may be wrong.
    """
    headers = response.headers
    retry_after = headers.get("Retry-After", "").strip()
    if retry_after.isdecimal():
        return min(float(retry_after), 1e9)
    reset_time = _parse_http_date(retry_after)
    reset_header = headers.get("X-RateLimit-Reset", "").strip()
    if reset_time is None and headers.get("X-RateLimit-Remaining") == "0" and reset_header.isdecimal():
        reset_time = float(reset_header)
    if reset_time is None:
        return None
    server_time = _parse_http_date(headers.get("Date", "")) or time.time()
    return min(max(reset_time - server_time, 0), 1e9)


def _parse_http_date(text: str) -> float | None:
    """Convert an HTTP date to a Unix timestamp, or return None if it is invalid."""
    try:
        return email.utils.parsedate_to_datetime(text).timestamp()
    except (OverflowError, ValueError):
        return None


def _describe_connection_error(error: OSError) -> str:
    """Return the cause of a failed connection, with a hint."""
    if isinstance(error, requests.exceptions.SSLError):
        if match := re.search(r"certificate verify failed: ([^(]*)", str(error)):
            return (
                f"the server's certificate is not trusted ({match[1].strip(' .')}). Check the system date; behind "
                "a proxy that inspects traffic, set REQUESTS_CA_BUNDLE to the path of its certificate"
            )
        return "the TLS handshake failed. A proxy or firewall may be blocking the connection"
    if isinstance(error, requests.exceptions.ProxyError):
        return "the connection to the proxy failed. Check HTTPS_PROXY and HTTP_PROXY"
    if isinstance(error, requests.ConnectionError | requests.Timeout):
        return "the connection failed or timed out. Check that you are online, and any firewall or proxy settings"
    if isinstance(error, ValueError):
        return "the URL is invalid. Check SPATIAL_GE_US_MIRROR, HTTPS_PROXY and HTTP_PROXY"
    return str(error).rstrip(".")
