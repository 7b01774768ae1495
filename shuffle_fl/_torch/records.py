"""A site's records, person by person. Only `Column.stacked` looks at the values in a record."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor


def records_by_person(ids: Any, records: int) -> list[list[int]]:
    """Each person's row numbers, with the people in the order of their ids.

    In the order of first appearance, a person's place would depend on their records, and so would
    who else is left out of a site that is over its number.
    """
    if isinstance(ids, str | bytes | Mapping | set | frozenset) or not isinstance(ids, Iterable):
        raise ValueError(f"ids must list one id for each record, not be a {type(ids).__name__}")
    listed = ids.tolist() if hasattr(ids, "tolist") else list(ids)
    if not isinstance(listed, list) or len(listed) != records:
        raise ValueError(f"ids must have one id for each of the {records:,} records")
    rows: dict[Hashable, list[int]] = {}
    for row, person in enumerate(listed):
        try:
            rows.setdefault(_plain(person), []).append(row)
        except TypeError as error:
            raise ValueError(f"ids must be hashable, such as numbers or text: {error}") from error
    return [rows[person] for person in sorted(rows, key=_rank)]


def _plain(person: Any) -> Any:
    """Tensors and NaNs differ from their like as keys, which would split a person into several."""
    if type(person) in (int, str):
        return person
    if hasattr(person, "tolist"):
        person = person.tolist()
    if isinstance(person, list | tuple):
        return tuple(map(_plain, person))
    return None if (person != person) is True else person


def _rank(person: Any) -> tuple[int, Any]:
    """Order any two ids, by nothing but themselves."""
    if isinstance(person, int | Real):
        return 0, person
    if isinstance(person, str):
        return 1, person
    if isinstance(person, tuple):
        return 2, tuple(map(_rank, person))
    return 4 if person is None else 3, repr(person)


class Column:
    """The inputs or the targets: a tensor, an array or a list, with one row a record."""

    def __init__(self, name: str, rows: Any) -> None:
        if not isinstance(rows, Tensor) and hasattr(rows, "__array__"):
            rows = np.asarray(rows)
        listed = isinstance(rows, Sequence) and not isinstance(rows, str | bytes)
        if not listed and not getattr(rows, "ndim", 0):
            raise ValueError(
                f"{name} must be a tensor, an array or a list with one row for each record, "
                f"not a single {type(rows).__name__}"
            )
        self._rows = rows
        self.is_regular = not listed and rows.dtype != object
        """Whether all records are sure to have one shape and dtype."""

    def __len__(self) -> int:
        return len(self._rows)

    def stacked(self, people: list[list[int]], like: Tensor) -> Tensor:
        """The records of people who have equally many, in the shape (people, records, ...).

        What is not yet a tensor gets the dtype that a model with the weight `like` expects.
        """
        if not self.is_regular:
            return torch.stack(
                [torch.stack([_tensor(self._rows[row], like) for row in own]) for own in people]
            )
        index = np.array(people)
        return _tensor(self._rows[index], like)


def _tensor(values: Any, like: Tensor) -> Tensor:
    if isinstance(values, Tensor):
        return values.detach().to(like.device)
    array = np.asarray(values)
    if array.dtype == object:
        array = np.array(array.tolist())
    tensor = torch.from_numpy(array.astype(array.dtype.newbyteorder("="), order="C"))
    dtype = {"f": like.dtype, "i": torch.int64}.get(array.dtype.kind, tensor.dtype)
    return tensor.to(like.device, dtype)
