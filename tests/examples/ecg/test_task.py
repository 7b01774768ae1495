from dataclasses import replace

import numpy as np
import pytest

from examples.ecg.ecg_app.beats import InputError
from examples.ecg.ecg_app.features import features
from examples.ecg.ecg_app.scores import scores
from examples.ecg.ecg_app.sources import load_beats
from examples.ecg.ecg_app.split import DS1, DS2, assign_roles
from examples.ecg.ecg_app.synthetic import synthetic_beats

BEATS = synthetic_beats(3_000)


@pytest.mark.parametrize("split", ["beat", "patient"])
def test_every_beat_has_exactly_one_role(split):
    roles = assign_roles(BEATS, split=split)
    assert sorted(np.concatenate(list(vars(roles).values()))) == list(range(3_000))


def test_no_client_or_public_beat_is_from_a_test_patient():
    roles = assign_roles(BEATS, split="patient")
    tested = set(BEATS.people[roles.test])
    assert len(tested) == 16
    assert tested.isdisjoint(BEATS.people[np.concatenate([roles.clients, roles.public])])


def test_beats_tuned_on_are_not_tested_on_in_the_other_split():
    tuned_on = assign_roles(BEATS, split="beat").validation
    assert set(tuned_on).isdisjoint(assign_roles(BEATS, split="patient").test)


def test_data_that_cannot_be_split_is_refused():
    with pytest.raises(InputError, match="found 50 beats"):
        assign_roles(synthetic_beats(50), split="beat")
    with pytest.raises(InputError, match="by patient needs WFDB"):
        assign_roles(replace(BEATS, people=None), split="patient")
    with pytest.raises(InputError, match="lacks 43, such as 101"):
        assign_roles(replace(BEATS, records=np.full(3_000, "100")), split="ds2")
    with pytest.raises(InputError, match="need WFDB records"):
        features(BEATS, public=np.arange(100), kind="record")


@pytest.mark.parametrize(("scored_on", "held_out"), [("test", 0), ("validation", 6)])
def test_ds2_is_only_tested_on_and_validation_is_by_patient(scored_on, held_out):
    beats = replace(BEATS, records=np.resize([*DS1, *DS2, 102, 104], 3_000).astype(str))
    roles = assign_roles(beats, split="ds2", scored_on=scored_on)
    clients, public, validation, test = (
        set(map(int, beats.records[r])) for r in vars(roles).values()
    )
    assert test == set(DS2)
    assert len(validation) == held_out
    assert public <= clients == set(DS1) - validation
    assert sorted(np.concatenate(list(vars(roles).values()))) == [
        row for row, record in enumerate(beats.records) if record not in ("102", "104")
    ]


def test_ds2_has_its_published_counts(shared):
    beats = load_beats(str(shared / "data" / "mitdb"))
    assert set(map(int, beats.records)) - {*DS1, *DS2} == {102, 104, 107, 217}
    counts = np.bincount(beats.labels[assign_roles(beats, split="ds2").test])
    dropped = np.array([44_259, 1_837, 3_221, 388, 7]) - counts
    assert dropped.min() >= 0
    assert dropped.sum() == 2 * 22


def test_a_clients_beat_changes_no_other_inputs():
    roles = assign_roles(BEATS, split="beat")
    client = roles.clients[0]
    waves, rhythm = BEATS.waves.copy(), BEATS.rhythm.copy()
    waves[client], rhythm[client] = 1e6 * np.arange(waves.shape[1]), 50
    neighbour = replace(BEATS, waves=waves, rhythm=rhythm, labels=BEATS.labels[::-1])
    changed = features(BEATS, public=roles.public) != features(neighbour, public=roles.public)
    assert np.flatnonzero(changed.any(axis=1)).tolist() == [client]


def test_flat_beats_give_finite_inputs():
    flat = replace(BEATS, waves=0 * BEATS.waves, rhythm=0 * BEATS.rhythm)
    assert np.isfinite(features(flat, public=np.arange(100))).all()


def test_scores_match_a_worked_example():
    # F1 is 4/7 for N, 2/3 for V, and 0 for S and for Q, which is only predicted.
    labels, predictions = np.array([0, 0, 0, 1, 2, 2]), np.array([0, 0, 4, 0, 2, 0])
    assert scores(labels=labels, predictions=predictions) == pytest.approx(
        {
            "accuracy": 1 / 2,
            "macro_f1": (4 / 7 + 2 / 3) / 4,
            "recall_N": 2 / 3,
            "recall_S": 0,
            "recall_V": 1 / 2,
            "precision_N": 2 / 4,
            "precision_V": 1,
            "precision_Q": 0,
            **{"f1_N": 4 / 7, "f1_S": 0, "f1_V": 2 / 3, "f1_Q": 0},
        }
    )
