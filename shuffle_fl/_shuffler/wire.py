"""What the strategy and the shuffler agree on: limits, the framing of a part, and the answer."""

import base64
import ipaddress
import struct
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from .._util import checks as check

TOKEN_VARIABLE = "SHUFFLE_FL_SHUFFLER_TOKEN"
MAX_REQUEST_BYTES = 32 * 2**20
MAX_PART_ENVELOPES = 5_000  # keeps each request to about a second of work
MAX_BATCH_ENVELOPES = 4_000_000
MAX_HISTOGRAM_ENTRIES = 2**28
_LENGTH = struct.Struct("<I")
MAX_ENVELOPE_BYTES = MAX_REQUEST_BYTES - _LENGTH.size


class TooLarge(ValueError):
    """A request past one of the limits above."""


@dataclass(frozen=True)
class Release:
    clients: int
    dropped: dict[str, int]
    """How many envelopes were dropped, for each reason."""
    histogram: bytes | None
    """The merged reports, packed like a block's. None if the cohort was too small."""

    def as_json(self) -> dict[str, Any]:
        packed = None if self.histogram is None else base64.b64encode(self.histogram).decode()
        return {"clients": self.clients, "dropped": self.dropped, "histogram": packed}


def parse_release(fields: Any) -> Release:
    try:
        packed = fields["histogram"]
        return Release(
            check.whole("clients", fields["clients"], least=0),
            {why: check.whole("a count", n, least=0) for why, n in fields["dropped"].items()},
            None if packed is None else base64.b64decode(packed, validate=True),
        )
    except (AttributeError, KeyError, TypeError) as error:
        raise ValueError("the answer is not a release") from error


def parts_of(envelopes: Iterable[bytes]) -> Iterator[bytes]:
    """Frame envelopes, each after its length, in parts that respect the limits."""
    framed: list[bytes] = []
    size = 0
    for envelope in envelopes:
        frame = _LENGTH.pack(len(envelope)) + envelope
        if framed and (len(framed) == MAX_PART_ENVELOPES or size + len(frame) > MAX_REQUEST_BYTES):
            yield b"".join(framed)
            framed, size = [], 0
        framed.append(frame)
        size += len(frame)
    if framed:
        yield b"".join(framed)


def envelopes_in(part: bytes) -> list[bytes]:
    envelopes: list[bytes] = []
    start = 0
    while start < len(part):
        if len(envelopes) == MAX_PART_ENVELOPES:
            raise TooLarge(f"a part may hold at most {MAX_PART_ENVELOPES:,} envelopes")
        body = start + _LENGTH.size
        start = body + int.from_bytes(part[start:body], "little")
        if start > len(part):
            raise ValueError("the part ends in the middle of an envelope")
        envelopes.append(part[body:start])
    return envelopes


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def checked_token(token: str) -> str:
    token = token.strip()
    if len(token) < 16 or not token.isascii() or not token.isprintable():
        raise ValueError("the shuffler's token must be 16 or more printable ASCII characters")
    return token
