"""How plans, reports and arrays travel in Flower's records, for both of its APIs.

Every private Flower name that the package touches is in this file.
"""

import copy
import io
import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from numbers import Real

import numpy as np
from flwr.app import Array, ArrayRecord, ConfigRecord, Error, Message, RecordDict
from flwr.common import Code, EvaluateRes, FitRes, Parameters, Status
from flwr.common.constant import SUPERLINK_NODE_ID, ErrorCode
from flwr.compat.common import recorddict_compat as compat
from flwr.supercore.run import Run
from flwr.supercore.task_identity import TaskIdentity
from numpy.lib import format as npy

from ._protocol.plan import Plan, parse_plan
from ._util import checks as check
from ._util.arrays import AnyArray

RECORD = "shuffle-fl"
PLAN = "shuffle-fl.plan"
ROUND = "shuffle-fl.round"
MODEL = "shuffle-fl.model"
CLIPPING_NORM = "shuffle-fl.clipping-norm"
SERVER_KEY = "shuffle-fl.server-key"
CENSUS = "shuffle-fl.census"
PEOPLE = "shuffle-fl.people"
REPORTS = "shuffle-fl.reports"
SUPERLINK = SUPERLINK_NODE_ID
FlowerRun = Run
# The older API has no room for a record of ours, so we share its config and metrics.
_LEGACY_FIT, _LEGACY_EVALUATE = "fitins.config", "evaluateins.config"
_LEGACY_STATUSES = ("fitres.status", "evaluateres.status")


@dataclass(frozen=True)
class Request:
    """What the server asks of a client. Privacy depends only on the plan and the round."""

    plan: Plan
    server_round: int
    record_name: str | None = None
    """The record that holds the model, in a message that could have several."""
    clipping_norm: float | None = None
    """This round's, if the plan adapts it."""
    server_key: bytes | None = None
    """What nested reports are sealed to in this round."""

    @property
    def evaluates(self) -> bool:
        return self.plan.evaluates(self.server_round)

    @property
    def metric_names(self) -> list[str]:
        named = self.plan.side.named(evaluates=self.evaluates) if self.plan.side else ()
        return [name for name, _, _ in named]

    def as_config(self) -> dict[str, str | int | float | bytes]:
        config: dict[str, str | int | float | bytes | None] = {
            PLAN: self.plan.text,
            ROUND: self.server_round,
            MODEL: self.record_name,
            CLIPPING_NORM: self.clipping_norm,
            SERVER_KEY: self.server_key,
        }
        return {key: value for key, value in config.items() if value is not None}


def read_request(content: RecordDict) -> Request:
    """Raises ValueError unless the message holds a valid plan and one of its rounds."""
    config = content.get(_legacy_config(content) or RECORD)
    if not isinstance(config, ConfigRecord) or PLAN not in config:
        raise ValueError("the message holds no plan")
    text, name, key = config[PLAN], config.get(MODEL), config.get(SERVER_KEY)
    plan = _cached_plan(text) if isinstance(text, str) else parse_plan(text)
    return Request(
        plan,
        plan.check_round(config.get(ROUND)),
        None if name is None else str(name),
        check.scale("the clipping norm", config.get(CLIPPING_NORM)) if plan.adapts_norm else None,
        key if isinstance(key, bytes) else None,
    )


_cached_plan = lru_cache(maxsize=4)(parse_plan)


def asks_to_evaluate(content: RecordDict) -> bool:
    """Whether the message holds one of a valid plan's evaluation rounds."""
    try:
        return read_request(content).evaluates
    except ValueError:
        return False


def without_request(content: RecordDict) -> RecordDict:
    """The content as the app would get it from an ordinary strategy."""
    records = {name: record for name, record in content.items() if name != RECORD}
    if name := _legacy_config(content):
        config = content.config_records[name]
        kept = {key: value for key, value in config.items() if not key.startswith(f"{RECORD}.")}
        records[name] = ConfigRecord(kept)
    return RecordDict(records)


def reply_with(payload: bytes, message: Message) -> Message:
    """A reply that holds the payload and nothing else."""
    legacy, fine = _legacy_config(message.content), Status(Code.OK, "")
    if legacy == _LEGACY_FIT:
        fit = FitRes(fine, Parameters([], ""), 1, {REPORTS: payload})
        content = compat.fitres_to_recorddict(fit, keep_input=False)
    elif legacy == _LEGACY_EVALUATE:
        content = compat.evaluateres_to_recorddict(EvaluateRes(fine, 0.0, 1, {REPORTS: payload}))
    else:
        content = RecordDict({RECORD: ConfigRecord({REPORTS: payload})})
    return Message(content, reply_to=message)


def read_reply(content: RecordDict, key: str = REPORTS) -> tuple[object, bool]:
    """Return a reply's payload, unchecked or None, and whether the reply holds arrays."""
    payload, has_arrays = None, False
    for name, record in content.items():  # one pass, since each access to a record is slow
        if name == RECORD and isinstance(record, ConfigRecord):
            payload = record.get(key)
        elif isinstance(record, ArrayRecord):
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


def census_message(node: int) -> Message:
    """A train message, since Flower runs an app's mods only for the types that it handles."""
    return Message(RecordDict({RECORD: ConfigRecord({CENSUS: True})}), node, "train")


def is_census(content: RecordDict) -> bool:
    record = content.get(RECORD)
    return isinstance(record, ConfigRecord) and CENSUS in record


def census_reply(people: int, message: Message) -> Message:
    return Message(RecordDict({RECORD: ConfigRecord({PEOPLE: people})}), reply_to=message)


def refusal(reason: str, message: Message) -> Message:
    return Message(Error(ErrorCode.MOD_FAILED_PRECONDITION, reason), reply_to=message)


def app_error(reason: str, message: Message) -> Message:
    return Message(Error(ErrorCode.CLIENT_APP_RAISED_EXCEPTION, reason), reply_to=message)


def node_unavailable(message: Message) -> Message:
    """As a SuperLink answers for a node that is offline: in its own name."""
    reply = Message(Error(ErrorCode.NODE_UNAVAILABLE, "Error: Node Unavailable"), reply_to=message)
    reply.metadata.__dict__["_src_node_id"] = SUPERLINK
    return reply


def copy_with(message: Message, content: RecordDict) -> Message:
    """A message with this content, whose metadata can be changed without harm to the original."""
    own = copy.copy(message)
    own.__dict__["_metadata"] = copy.copy(message.metadata)
    own.content = content
    return own


def set_message_id(message: Message, message_id: str) -> None:
    message.metadata.__dict__["_message_id"] = message_id


def claim_run() -> FlowerRun:
    """Outside a run, Flower makes no `Message` until its internal identity is set."""
    for name, value in (("task_id", 1), ("run_id", 1), ("node_id", SUPERLINK)):
        try:
            getattr(TaskIdentity, name)
        except RuntimeError:
            setattr(TaskIdentity, name, value)
    return Run.create_empty(TaskIdentity.run_id)


def legacy_failure(content: RecordDict) -> str | None:
    """The older API reports a failure in a status record, not as an error."""
    for status in map(content.get, _LEGACY_STATUSES):
        if status and status.get("code") != 0:
            return str(status.get("message"))
    return None


def legacy_record(parameters: Parameters) -> ArrayRecord:
    return compat.parameters_to_arrayrecord(parameters, keep_input=True)


def legacy_parameters(model: ArrayRecord) -> Parameters:
    return compat.arrayrecord_to_parameters(model, keep_input=True)


def _legacy_config(content: RecordDict) -> str | None:
    """The name of the config record, if the message is of the older API."""
    names = () if RECORD in content else (_LEGACY_FIT, _LEGACY_EVALUATE)
    return next((name for name in names if isinstance(content.get(name), ConfigRecord)), None)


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
