import numpy as np
import pytest
import wfdb
from hypothesis import given
from hypothesis import strategies as st

from examples.hospitals.hospitals_app import people
from examples.hospitals.hospitals_app.features import FEATURES, features
from examples.hospitals.hospitals_app.heartbeats import RATE, find_heartbeats
from examples.hospitals.hospitals_app.recording import Recording
from examples.hospitals.hospitals_app.scores import scores
from examples.hospitals.hospitals_app.split import assign_roles, assign_sites

STEADY = 0.5 + 0.8 * np.arange(36)


def ecg(times, *, rate=300, p=0.1, width=0.012, noise=0.02):
    clock = np.arange(30 * rate) / rate
    waves = ((p, -0.16, 0.02), (1, 0, width), (0.4, 0.25, 0.04))
    beats = sum(h * np.exp(-0.5 * ((clock - t - c) / w) ** 2) for t in times for h, c, w in waves)
    drift = 0.5 * np.sin(clock) + np.random.default_rng(0).normal(0, noise, len(clock))
    return Recording(beats + drift, rate)


def described(recording):
    return dict(zip(FEATURES, features(recording), strict=True))


@given(st.integers(0, 99), st.sampled_from([128, 300, 500]), st.sampled_from([1, -0.3]))
def test_irregular_beats_are_found_at_any_rate_and_either_way_up(seed, rate, gain):
    times = np.cumsum(np.random.default_rng(seed).uniform(0.4, 1.2, 60))
    times = times[times < 29.5]
    beats = find_heartbeats(Recording(gain * ecg(times, rate=rate).millivolts, rate))
    np.testing.assert_allclose(beats.peaks / RATE, times, atol=0.011)


def test_beats_agree_with_those_marked_in_mit_bih(shared):
    found = marked = agreed = 0
    for header in sorted((shared / "data" / "mitdb").glob("*.hea")):
        name, samples = str(header.with_suffix("")), 30 * 360
        signal = wfdb.rdsamp(name, sampto=samples)[0][:, 0]
        notes = wfdb.rdann(name, "atr", sampto=samples)
        truth = notes.sample[np.isin(notes.symbol, list("NLRejAaJSVEF/fQ"))] / 360
        times = find_heartbeats(Recording(signal, 360)).peaks / RATE
        agreed += (np.abs(truth[:, None] - times).min(axis=1) < 0.15).sum()
        found, marked = found + len(times), marked + len(truth)
    assert agreed / marked > 0.96
    assert agreed / found > 0.98


@pytest.mark.parametrize(
    ("changed", "rises", "falls"),
    [
        ({"times": STEADY + np.random.default_rng(0).uniform(-0.2, 0.2, 36)}, "entropy", None),
        ({"times": STEADY - 0.25 * (np.arange(36) == 9)}, "premature", "shortest"),
        ({"times": np.arange(1, 59) / 2}, "fast", "interval"),
        ({"p": 0}, None, "p_clarity"),
        ({"width": 0.025}, "qrs_width", None),
        ({"noise": 0.15}, "usual_noise", "p_clarity"),
    ],
)
def test_features_mean_what_they_say(changed, rises, falls):
    before, after = described(ecg(STEADY)), described(ecg(**{"times": STEADY, **changed}))
    assert before["interval"] == pytest.approx(np.log(0.8), abs=0.01)
    assert not rises or after[rises] > before[rises] + 0.25
    assert not falls or after[falls] < before[falls] - 0.25


@pytest.mark.filterwarnings("error")
@given(st.integers(200, 3000), st.sampled_from([0, 1e-3, 1, 3e4]), st.floats(0, 1))
def test_any_signal_gives_finite_inputs(samples, height, density):
    random = np.random.default_rng(samples)
    signal = height * random.normal(size=samples) * (random.random(samples) < density**4)
    values = np.array([features(Recording(signal, 100))] * 2)
    assert np.isfinite(people.scale(values, public=values)).all()


def test_a_patients_or_test_persons_data_moves_no_one_elses_inputs(monkeypatch):
    recordings = list(people.synthetic_recordings(60))
    monkeypatch.setattr(people, "synthetic_recordings", lambda _: recordings)
    before, roles = people.load_population.__wrapped__(None), assign_roles(60)
    for row in (roles.patients[0], roles.test[0]):
        recordings[row] = (ecg(STEADY, noise=0.3), 3)
    after = people.load_population.__wrapped__(None)
    for group, changed in (("patients", [0]), ("test", [0]), ("public", [])):
        moved = getattr(before, group).inputs != getattr(after, group).inputs
        assert np.flatnonzero(moved.any(axis=1)).tolist() == changed


def test_everyone_has_one_role():
    groups = vars(assign_roles(8528)).values()
    assert list(map(len, groups)) == [6000, 1000, 1528]
    assert sorted(np.concatenate(list(groups))) == list(range(8528))


@given(st.integers(1, 60), st.integers(0, 200), st.booleans())
def test_every_patient_is_at_one_site_and_no_site_is_empty(sites, spare, uneven):
    members = assign_sites(np.arange(sites + spare) % 4, sites=sites, uneven=uneven)
    assert len(members) == sites and all(map(len, members))
    assert sorted(np.concatenate(members)) == list(range(sites + spare))


def test_uneven_sites_differ_in_size_and_in_classes():
    labels = np.arange(6000) % 4
    members = assign_sites(labels, sites=10, uneven=True)
    assert len(members[-1]) / len(members[0]) == pytest.approx(4, abs=0.05)
    assert np.ptp([np.mean(labels[rows] == 1) for rows in members]) > 0.2


def test_f1_is_the_challenges():
    result = scores(
        labels=np.array([0, 0, 0, 1, 2, 3, 3]), predictions=np.array([0, 0, 2, 1, 3, 0, 3])
    )
    assert result == pytest.approx({"f1": (4 / 6 + 1 + 0) / 3, "accuracy": 4 / 7})
