"""How a client's reports travel back, and what the mod reads of its app's reply."""

import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from numbers import Real

from flwr.app import Array, ArrayRecord, ConfigRecord, Message, RecordDict

from . import older_api
from .names import READS_ARRAYS, RECORD, REPORTS

# Flower sends an Array in chunks, and any other record as one object that a slow link may not
# finish in time. An Array takes two more requests, so small replies do without.
LARGEST_PLAIN_BYTES = 2**20


def reply_with(payload: bytes, message: Message) -> Message:
    """A reply that holds the payload and nothing else.

    Its form follows from the request and the payload's length, and neither depends on data.
    """
    older = older_api.config_name(message.content)
    config = message.content.get(older or RECORD)
    readable = isinstance(config, ConfigRecord) and config.get(READS_ARRAYS) is True
    as_array = readable and len(payload) > LARGEST_PLAIN_BYTES
    if older:
        content = older_api.result_with(payload, message.content, as_array=as_array)
    elif as_array:
        array = Array(dtype="uint8", shape=(len(payload),), stype=REPORTS, data=payload)
        content = RecordDict({RECORD: ArrayRecord({REPORTS: array})})
    else:
        content = RecordDict({RECORD: ConfigRecord({REPORTS: payload})})
    return Message(content, reply_to=message)


def read_reply(content: RecordDict) -> tuple[object, bool]:
    """Return a reply's payload, unchecked or None, and whether it holds arrays besides."""
    payload: object = None
    has_arrays = False
    for name, record in content.items():  # one pass, since each access to a record is slow
        if name == RECORD and isinstance(record, ConfigRecord):
            payload = record.get(REPORTS)
        elif isinstance(record, ArrayRecord):
            if name == RECORD and list(record) == [REPORTS] and record[REPORTS].stype == REPORTS:
                payload = record[REPORTS].data
            else:
                has_arrays = True
    return payload, has_arrays


def read_metrics(content: RecordDict, names: Iterable[str]) -> list[float]:
    """Each name's first number among the app's metrics, or NaN. It never raises."""
    # The older API keeps its metrics in a ConfigRecord.
    records: list[Mapping[str, object]] = [*content.metric_records.values()]
    records += content.config_records.values()

    def first(name: str) -> float:
        for value in (record.get(name) for record in records):
            with suppress(OverflowError):
                if isinstance(value, Real):
                    return float(value)
        return math.nan

    return list(map(first, names))
