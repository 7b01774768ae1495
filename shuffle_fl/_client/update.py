"""Find the model in a message and in the app's reply, and check both against the plan."""

from collections.abc import Mapping
from dataclasses import dataclass

from flwr.app import ArrayRecord, RecordDict

from .._flower import view
from .._protocol.layout import Layout
from .._util.arrays import AnyArray


class Mismatch(ValueError):
    """Arrays whose keys, shapes or types are not the plan's."""


@dataclass(frozen=True)
class Model:
    record_name: str
    keys: frozenset[str]
    arrays: dict[str, AnyArray]
    """Those of the plan, as views that nothing the app does can change."""


def find_model(
    content: RecordDict, layout: Layout, *, name: str | None, sent: Model | None = None
) -> Model:
    """Find the record with the layout's arrays. `name` decides between several.

    In a reply, compare it with the one `sent`.
    """
    records = {title: each for title, each in content.items() if isinstance(each, ArrayRecord)}
    if not records:
        raise Mismatch("there is no ArrayRecord")
    missing = {title: [key for key, _ in layout if key not in records[title]] for title in records}
    whole = [title for title in records if not missing[title]]
    if not whole:
        best = min(missing, key=lambda title: len(missing[title]))
        raise Mismatch(f"record {best!r} lacks {missing[best]}; it has {list(records[best])}")
    if name is not None and name in whole:
        whole = [name]
    if len(whole) > 1:
        raise Mismatch(f"records {whole} could each be the model; name it {name!r}")
    record = records[whole[0]]
    if sent and (unknown := [key for key in record if key not in sent.keys]):
        raise Mismatch(f"the server did not send {unknown}")
    try:
        arrays = {key: view(record[key]) for key, _ in layout}
    except (TypeError, ValueError, EOFError) as error:
        raise Mismatch(f"an array cannot be read: {error}") from error
    check_arrays(arrays, layout)
    return Model(whole[0], frozenset(record), arrays)


def check_arrays(
    arrays: Mapping[str, AnyArray], layout: Layout, lead: tuple[int, ...] = ()
) -> None:
    """Shapes must be equal, after `lead`: broadcasting would hide a bug."""
    for key, shape in layout:
        if arrays[key].shape != lead + shape:
            raise Mismatch(f"{key!r} has the shape {arrays[key].shape}, not {lead + shape}")
        if arrays[key].dtype.kind not in "fiu":
            raise Mismatch(f"{key!r} holds {arrays[key].dtype}, not real numbers")
