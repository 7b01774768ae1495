"""How plans, reports and arrays travel in Flower's records, for both of its APIs."""

import copy
import io
import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from flwr.app import Array, ArrayRecord, ConfigRecord, Message, RecordDict
from numpy.lib import format as npy

from ._protocol.plan import Plan, parse_plan
from ._util.arrays import AnyArray

RECORD = "shuffle-fl"
PLAN = "shuffle-fl.plan"
ROUND = "shuffle-fl.round"
MODEL = "shuffle-fl.model"
REPORTS = "shuffle-fl.reports"
# The older API has no room for a record of ours, so we share its config and metrics.
_LEGACY_CONFIG = "fitins.config"
_LEGACY_STATUS = "fitres.status"


@dataclass(frozen=True)
class Request:
    """What the server asks of a client."""

    plan: Plan
    server_round: int
    record_name: str | None = None
    """The record that holds the model, in a message that could have several."""

    def as_config(self) -> dict[str, str | int]:
        named = {} if self.record_name is None else {MODEL: self.record_name}
        return {PLAN: self.plan.text, ROUND: self.server_round, **named}


def read_request(content: RecordDict) -> Request:
    """Raises ValueError unless the message holds a valid plan and one of its rounds."""
    config = content.get(_LEGACY_CONFIG if _is_legacy(content) else RECORD)
    if not isinstance(config, ConfigRecord) or PLAN not in config:
        raise ValueError("the message holds no plan")
    text = config[PLAN]
    plan = _cached_plan(text) if isinstance(text, str) else parse_plan(text)
    name = config.get(MODEL)
    return Request(plan, plan.check_round(config.get(ROUND)), None if name is None else str(name))


_cached_plan = lru_cache(maxsize=4)(parse_plan)


def without_request(content: RecordDict) -> RecordDict:
    """The content as the app would get it from an ordinary strategy."""
    records = {name: record for name, record in content.items() if name != RECORD}
    if _is_legacy(content):
        config = content.config_records[_LEGACY_CONFIG]
        kept = {key: value for key, value in config.items() if key not in (PLAN, ROUND)}
        records[_LEGACY_CONFIG] = ConfigRecord(kept)
    return RecordDict(records)


def copy_with(message: Message, content: RecordDict) -> Message:
    """A message with this content, whose metadata can be changed without harm to the original."""
    own = copy.copy(message)
    own.__dict__["_metadata"] = copy.copy(message.metadata)
    own.content = content
    return own


def reply_with(payload: bytes, message: Message) -> Message:
    """A reply that holds the payload and nothing else."""
    if not _is_legacy(message.content):
        return Message(RecordDict({RECORD: ConfigRecord({REPORTS: payload})}), reply_to=message)
    from flwr.common import Code, FitRes, Parameters, Status
    from flwr.compat.common.recorddict_compat import fitres_to_recorddict

    result = FitRes(Status(Code.OK, ""), Parameters([], ""), 1, {REPORTS: payload})
    return Message(fitres_to_recorddict(result, keep_input=False), reply_to=message)


def read_reply(content: RecordDict) -> tuple[object, bool]:
    """Return a reply's payload, unchecked or None, and whether the reply holds arrays."""
    record = content.get(RECORD)
    payload = record.get(REPORTS) if isinstance(record, ConfigRecord) else None
    return payload, any(isinstance(record, ArrayRecord) for record in content.values())


def legacy_failure(content: RecordDict) -> str | None:
    """The older API reports a failed `fit` in a status record, not as an error."""
    status = content.get(_LEGACY_STATUS)
    return str(status.get("message")) if status and status.get("code") != 0 else None


def _is_legacy(content: RecordDict) -> bool:
    return RECORD not in content and isinstance(content.get(_LEGACY_CONFIG), ConfigRecord)


def view(array: Array) -> AnyArray:
    """Read an array without copying it. Its bytes are immutable, so the view cannot change."""
    stream = io.BytesIO(array.data)
    if array.stype != "numpy.ndarray" or npy.read_magic(stream) != (1, 0):
        return array.numpy()
    shape, fortran, dtype = npy.read_array_header_1_0(stream)
    flat = np.frombuffer(array.data, dtype, math.prod(shape), stream.tell())
    return flat.reshape(shape, order="F" if fortran else "C")


def views(record: ArrayRecord) -> dict[str, AnyArray]:
    return {key: view(array) for key, array in record.items()}
