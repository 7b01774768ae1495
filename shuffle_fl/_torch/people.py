"""Each person's own update, from a PyTorch model and a site's records."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import replace

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from .._client.generators import fresh_generators
from .._util.arrays import AnyArray
from .batched import together
from .records import Column, records_by_person
from .sgd import Loss, Trained, Training, one_by_one
from .snapshot import Snapshot

Records = Tensor | ArrayLike | Sequence[Tensor]
_Group = tuple[list[int], Tensor, Tensor]
"""People's places in a slice, their inputs and their targets."""


def torch_updates(
    model: nn.Module,
    *,
    loss: Loss,
    inputs: Records,
    targets: Records,
    ids: Iterable[Hashable] | Tensor | None = None,
    learning_rate: float = 1.0,
    steps: int = 1,
) -> "PeopleUpdates":
    """Return the ``updates`` of `site_reply`: each person's gradient descent on their own records.

    Nothing is trained until the result is called, and `model` is always left as it was. Dropout
    and the like draw from the system's randomness, whatever seed the app has set.

    Parameters
    ----------
    model : nn.Module
        Holds the received weights. It only ever sees one person's records at a time.
    loss : function of (outputs, targets)
        Gives the scalar loss of one person's records.
    inputs, targets : tensor, array or list
        One row for each record. In a list, different people's records may differ in shape.
    ids : sequence, array or tensor, optional
        Whose each record is. People are taken in the order of their ids, and records whose id is
        None or NaN count as one person, the last. By default each record is a person.

    Returns
    -------
    callable
        ``updates(slice)`` gives trained minus received for each floating-point key of the
        ``state_dict``, in the shape (people in the slice, *shape). ``len(updates)`` is the number
        of people, and ``updates.losses(slice)`` gives their losses at the received weights.
    """
    training = Training.checked(model, loss, learning_rate, steps)
    _refuse_batch_statistics(model)
    x, y = Column("inputs", inputs), Column("targets", targets)
    if len(x) != len(y):
        raise ValueError(
            f"inputs and targets must have one row for each record, not {len(x):,} and {len(y):,}"
        )
    return PeopleUpdates(training, x, y, None if ids is None else records_by_person(ids, len(x)))


def _refuse_batch_statistics(model: nn.Module) -> None:
    for name, module in model.named_modules():
        if isinstance(module, _BatchNorm) and (module.training or module.running_mean is None):
            remedy = (
                "keep its statistics fixed by calling .eval() on it"
                if module.running_mean is not None
                else "give it fixed statistics with track_running_stats=True and .eval()"
            )
            raise ValueError(
                f"{name or 'the model'} is a {type(module).__name__} that normalizes by the "
                "batch, which mixes people, and each person must be trained alone. Replace it "
                f"with nn.GroupNorm or nn.LayerNorm, or {remedy}."
            )


class PeopleUpdates:
    """What `torch_updates` returns. A slice raises if one of its people's records does."""

    def __init__(
        self, training: Training, inputs: Column, targets: Column, people: list[list[int]] | None
    ) -> None:
        self._training, self._inputs, self._targets = training, inputs, targets
        self._people = people
        self._latest: tuple[range, Tensor, Snapshot] | None = None
        self._unbatchable: dict[Hashable, bool] = {}

    def __len__(self) -> int:
        return len(self._inputs if self._people is None else self._people)

    def __call__(self, people: slice) -> dict[str, AnyArray]:
        chosen, saved = self._chosen(people), self._training.snapshot()
        trained = self._train(self._training, saved, chosen)
        self._latest = chosen, trained.losses, saved
        return trained.updates()

    def losses(self, people: slice) -> AnyArray:
        """Each person's loss at the received weights."""
        chosen = self._chosen(people)
        if self._latest is not None:
            known, losses, saved = self._latest
            if all(person in known for person in chosen) and not saved.changed():
                return losses.numpy()[[known.index(person) for person in chosen]]
        training = replace(self._training, steps=0)
        return self._train(training, training.snapshot(), chosen).losses.numpy()

    def _chosen(self, people: slice) -> range:
        if not isinstance(people, slice):
            raise ValueError(f"people must be a slice, such as slice(0, 10), not {people!r}")
        return range(len(self))[people]

    @fresh_generators()
    def _train(self, training: Training, saved: Snapshot, chosen: range) -> Trained:
        result = Trained.empty(training, len(chosen))
        for group in self._groups(chosen):
            for places, part in self._parts(training, saved, group):
                if len(places) == len(chosen):
                    return part
                index = torch.tensor(places)
                result.losses[index] = part.losses
                for key, change in part.changes.items():
                    result.changes[key][index] = change
        return result

    def _groups(self, chosen: range) -> Iterator[_Group]:
        """Gather the people whose records have one shape. Padding would change their losses."""
        weights = (p for p in self._training.model.parameters() if p.is_floating_point())
        like = next(weights, torch.empty(0))
        columns = self._inputs, self._targets
        irregular = [column for column in columns if not column.is_regular]
        groups: dict[Hashable, list[int]] = {}
        owned = [[person] if self._people is None else self._people[person] for person in chosen]
        for place, rows in enumerate(owned):
            kinds = [_kind(column.stacked([rows], like)) for column in irregular]
            groups.setdefault((len(rows), *kinds), []).append(place)
        for places in groups.values():
            people = [owned[place] for place in places]
            yield places, self._inputs.stacked(people, like), self._targets.stacked(people, like)

    def _parts(
        self, training: Training, saved: Snapshot, group: _Group
    ) -> Iterator[tuple[list[int], Trained]]:
        """Batch everyone who can be batched, so that nobody's way depends on another's records."""
        places, x, y = group
        kind = training.steps, _kind(x), _kind(y)
        if not self._unbatchable.get(kind):
            if trained := together(training, saved, x, y):
                yield places, trained
                return
            if kind not in self._unbatchable:
                self._unbatchable[kind] = _is_unbatchable(training, saved, x, y)
        if self._unbatchable[kind] or len(places) == 1:
            yield places, one_by_one(training, saved, x, y)
            return
        for half in (slice(len(places) // 2), slice(len(places) // 2, None)):
            yield from self._parts(training, saved, (places[half], x[half], y[half]))


def _kind(people: Tensor) -> Hashable:
    return people.shape[1:], people.dtype


def _is_unbatchable(training: Training, saved: Snapshot, x: Tensor, y: Tensor) -> bool:
    """Whether the model is to blame for a failed batch: it trains on blanks, but not in a batch."""
    blanks = torch.zeros_like(x[:1]), torch.zeros_like(y[:1])
    if together(training, saved, *blanks):
        return False
    try:
        one_by_one(training, saved, *blanks)
    except Exception:
        return False
    return True
