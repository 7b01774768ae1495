import numpy as np
import pytest

from examples.ecg.ecg_app.beats import WINDOW
from examples.ecg.ecg_app.context import shape_in_record, timing_in_record
from examples.ecg.ecg_app.sources import load_beats


def spike(width):
    return np.exp(-0.5 * (WINDOW / width) ** 2)


@pytest.mark.parametrize("usual", [0.5, 1.2])
def test_an_early_beat_looks_the_same_at_any_heart_rate(usual):
    intervals = np.full(400, usual)
    intervals[200:202] *= [0.75, 1.25]
    timing = timing_in_record(intervals)
    assert np.exp(timing[200]) == pytest.approx([0.75, 1.25, 0.75, 1.25, 0.75, 1])
    assert timing[20] == pytest.approx(0, abs=1e-9)


def test_an_uneven_rhythm_shows():
    assert timing_in_record(np.resize([0.5, 1.0], 100))[:, -1] == pytest.approx(np.log(2))


@pytest.mark.parametrize("sign", [1, -1])
def test_a_wide_beat_stands_out_in_its_record_whatever_the_leads_polarity(sign):
    noise = np.random.default_rng(0).normal(0, 0.01, (50, len(WINDOW)))
    waves = sign * (np.array([spike(4)] + [spike(1.5)] * 49) + noise)
    likeness, qrs, p_wave, _, width = shape_in_record(waves).T
    assert likeness[0] < 0.9 < 0.99 < likeness[1:].min()
    assert qrs[0] > 0.5 > 0.2 > qrs[1:].max()
    assert width[0] > 0.5 > 0.2 > width[1:].max()
    assert p_wave[0] < 0.2


def test_a_records_context_owes_nothing_to_other_records(write_record, tmp_path):
    alone = load_beats(str(write_record("100")))
    write_record("101", times=np.arange(1, 100) * 0.5)
    both = load_beats(str(tmp_path))
    np.testing.assert_array_equal(both.context[both.records == "100"], alone.context)


def test_a_record_with_no_whole_beat_adds_none(write_record):
    assert load_beats(str(write_record(times=[0.05, 0.1, 0.15]))).context.shape == (0, 11)
