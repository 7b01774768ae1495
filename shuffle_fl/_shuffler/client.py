"""The server's connection to a shuffler."""

import contextlib
import json
import os
import ssl
import time
from collections.abc import Sequence
from typing import Any

import httpx

from .._protocol.plan import Plan
from .._util import checks as check
from .._util.files import PathText
from .._util.log import logger
from . import wire

_FIRST_PAUSE, _LONGEST_PAUSE = 0.25, 4.0
_GREETING_SECONDS = 5.0
_RESTARTS_THAT_GAIN_TIME = 2


class ShufflerError(Exception):
    """The shuffler gave no release."""

    def __init__(self, reason: str, status: int | None = None) -> None:
        super().__init__(reason)
        self.status = status

    @property
    def may_pass(self) -> bool:
        return self.status is None or self.status >= 500 or self.status in (404, 408, 429)


class ShufflerClient:
    def __init__(self, url: str, *, token: str | None, ca: PathText | None, timeout: float) -> None:
        try:
            self._url = httpx.URL(url)
        except (httpx.InvalidURL, TypeError):
            self._url = httpx.URL()
        if self._url.scheme not in ("http", "https") or not self._url.host or self._url.userinfo:
            raise ValueError(
                "shuffler must be a URL like https://host:port, with no password in it"
            )
        self._patience = check.positive("shuffler_timeout", timeout)
        token = token or os.environ.get(wire.TOKEN_VARIABLE)
        self._headers = {"Authorization": f"Bearer {wire.checked_token(token)}"} if token else {}
        try:
            self._tls = ssl.create_default_context(cafile=ca)
        except OSError as error:
            raise ValueError(f"shuffler_ca must be a file of PEM certificates: {error}") from error
        self._remote = not wire.is_loopback(self._url.host)
        if self._remote and self._url.scheme == "http":
            logger.warning("The shuffler's URL is not https, so its token travels in the clear.")

    def greet(self) -> None:
        """Catch wrong settings before they cost budget. A shuffler that is down may come back."""
        try:
            with self._connect() as http:
                deadline = time.monotonic() + min(self._patience, _GREETING_SECONDS)
                _call(http, "GET", "v1/shuffler", None, deadline)
        except ShufflerError as error:
            if error.status == 401:
                raise ValueError(f"shuffler_token was refused by {self._url}") from error
            if (error.status or 500) < 408 or "CERTIFICATE_VERIFY_FAILED" in str(error):
                raise ValueError(
                    f"check shuffler and shuffler_ca: at {self._url}, {error}"
                ) from error
            logger.warning("The shuffler at %s is not answering yet: %s", self._url, error)

    def release(self, plan: Plan, server_round: int, envelopes: Sequence[bytes]) -> wire.Release:
        """Upload a batch and return its release, retrying until the timeout passes with no gain.

        The shuffler answers the same batch alike, so starting over after any failure is safe.
        """
        opening = json.dumps({"plan": plan.text, "round": server_round}).encode()
        deadline, pause, furthest = time.monotonic() + self._patience, _FIRST_PAUSE, -1
        batch, done, restarts = None, 0, 0
        with self._connect() as http:
            while True:
                try:
                    if batch is None:
                        opened = _call(http, "POST", "v1/batches", opening, deadline)
                        batch, done = f"v1/batches/{opened.get('batch')}", 0
                    for number, part in enumerate(wire.parts_of(envelopes)):
                        if number >= done:
                            _call(http, "PUT", f"{batch}/parts/{number}", part, deadline)
                            done = number + 1
                        if number > furthest:
                            deadline, furthest = time.monotonic() + self._patience, number
                    return wire.parse_release(
                        _call(http, "POST", f"{batch}/release", b"", deadline)
                    )
                except ShufflerError as error:
                    if not error.may_pass:
                        raise
                    if time.monotonic() + pause >= deadline:
                        raise ShufflerError(
                            f"{self._url} did not answer within shuffler_timeout, "
                            f"{self._patience:g} s ({error})"
                        ) from error
                    if error.status == 404:  # it has restarted, and lost the parts so far
                        batch, restarts = None, restarts + 1
                        furthest = -1 if restarts <= _RESTARTS_THAT_GAIN_TIME else furthest
                time.sleep(pause)
                pause = min(2 * pause, _LONGEST_PAUSE)

    def _connect(self) -> httpx.Client:
        return httpx.Client(
            base_url=self._url, headers=self._headers, verify=self._tls, trust_env=self._remote
        )


def _call(
    http: httpx.Client, method: str, path: str, body: bytes | None, deadline: float
) -> dict[str, Any]:
    answer = bytearray()
    try:
        remaining = max(deadline - time.monotonic(), 0.001)
        with http.stream(method, path, content=body, timeout=remaining) as response:
            for chunk in response.iter_bytes():  # httpx's timeout is for each read, not for all
                answer += chunk
                if time.monotonic() > deadline:
                    raise ShufflerError("its answer was too slow")
    except (httpx.HTTPError, httpx.InvalidURL) as error:
        raise ShufflerError(f"{type(error).__name__}: {error}") from error
    if not response.is_success:
        text = answer[:300].decode(errors="replace")
        raise ShufflerError(f"it answered {response.status_code} {text!r}", response.status_code)
    fields = None
    with contextlib.suppress(ValueError, RecursionError):
        fields = json.loads(answer)
    if not isinstance(fields, dict):
        raise ShufflerError("its answer is not a shuffler's", response.status_code)
    return fields
