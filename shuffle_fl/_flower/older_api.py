"""Flower's older API, which has no room for a record of ours: we share its config and results."""

from types import SimpleNamespace
from typing import TYPE_CHECKING, cast

from flwr.app import ArrayRecord, ConfigRecord, RecordDict

from .internals import find
from .names import RECORD, REPORTS

if TYPE_CHECKING:
    from flwr.common import Parameters

_FIT, _EVALUATE = "fitins.config", "evaluateins.config"
_STATUSES = ("fitres.status", "evaluateres.status")
_NAMES = {
    "flwr.common": ("Code", "EvaluateRes", "FitRes", "Parameters", "Status"),
    "flwr.compat.common.recorddict_compat": (
        "arrayrecord_to_parameters",
        "evaluateres_to_recorddict",
        "fitres_to_recorddict",
        "parameters_to_arrayrecord",
    ),
}


def load() -> SimpleNamespace:
    """Raises ImportError if this Flower has moved any of the names."""
    found = {
        name: find(module, name, feature="Flower's older API")
        for module, names in _NAMES.items()
        for name in names
    }
    return SimpleNamespace(**found)


def config_name(content: RecordDict) -> str | None:
    """The name of the config record, if the message is of the older API."""
    names = () if RECORD in content else (_FIT, _EVALUATE)
    return next((name for name in names if isinstance(content.get(name), ConfigRecord)), None)


def result_with(payload: bytes, asked: RecordDict, *, as_array: bool) -> RecordDict:
    """The result that answers `asked`. That of an evaluation has no place for an array."""
    api = load()
    fine = api.Status(api.Code.OK, "")
    if config_name(asked) == _EVALUATE:
        content = api.evaluateres_to_recorddict(api.EvaluateRes(fine, 0.0, 1, {REPORTS: payload}))
    else:
        parameters = api.Parameters([payload], REPORTS) if as_array else api.Parameters([], "")
        fit = api.FitRes(fine, parameters, 1, {} if as_array else {REPORTS: payload})
        content = api.fitres_to_recorddict(fit, keep_input=False)
    return cast(RecordDict, content)


def read_legacy_reply(in_metrics: object, parameters: "Parameters | None") -> tuple[object, bool]:
    """Return a result's payload, unchecked or None, and whether it holds arrays besides."""
    if parameters is None or not parameters.tensors:
        return in_metrics, False
    if in_metrics is None and parameters.tensor_type == REPORTS and len(parameters.tensors) == 1:
        return parameters.tensors[0], False
    return in_metrics, True


def legacy_failure(content: RecordDict) -> str | None:
    """The older API reports a failure in a status record, not as an error."""
    for status in map(content.get, _STATUSES):
        if status and status.get("code") != 0:
            return str(status.get("message"))
    return None


def legacy_record(parameters: "Parameters") -> ArrayRecord:
    record: ArrayRecord = load().parameters_to_arrayrecord(parameters, keep_input=True)
    return record


def legacy_parameters(model: ArrayRecord) -> "Parameters":
    parameters: Parameters = load().arrayrecord_to_parameters(model, keep_input=True)
    return parameters
