import shutil

import numpy as np
import pytest

from examples.ecg.ecg_app.beats import WINDOW, InputError
from examples.ecg.ecg_app.sources import load_beats


@pytest.mark.parametrize("rate", [360, 250])
@pytest.mark.parametrize("leads", [("MLII", "V5"), ("V5", "MLII")])
def test_a_record_is_cut_at_its_beats_on_the_preferred_lead(write_record, leads, rate):
    beats = load_beats(str(write_record(leads=leads, rate=rate)))
    assert len(beats.labels) == 198  # the first and the last lack a neighbour
    assert beats.labels[:9].tolist() == [0, 0, 2, 0, 0, 1, 0, 4, 3]
    spike = np.exp(-0.5 * (WINDOW / 125 / 0.02) ** 2)
    assert np.abs(beats.waves - spike).max() < 0.01


def test_rhythm_shows_an_early_beat(write_record):
    times = np.arange(1, 31) * 0.8
    times[15] -= 0.2
    rhythm = np.exp(load_beats(str(write_record(times=times))).rhythm)
    assert rhythm[14] == pytest.approx([0.75, 1.25, 0.8])
    assert rhythm[5] == pytest.approx([1, 1, 0.8])


def test_a_beat_whose_window_leaves_the_record_is_dropped(write_record):
    assert load_beats(str(write_record(times=[0.05, 0.2, 1, 2, 3]))).labels.tolist() == [0, 2]


def test_two_records_of_one_person_count_as_one(write_record, tmp_path):
    for name in ("200", "201", "202"):
        write_record(name)
    assert np.bincount(load_beats(str(tmp_path)).people).tolist() == [198, 396]


@pytest.mark.parametrize(
    ("suffix", "content", "message"),
    [
        (".atr", None, r"100\.atr is missing"),
        (".dat", None, r"cannot read the WFDB record .*100\.dat"),
        (".dat", b"short", "cannot read the WFDB record"),
        (".hea", b"", "cannot read the WFDB record"),
    ],
)
def test_a_damaged_record_is_named(write_record, tmp_path, suffix, content, message):
    file = write_record().with_suffix(suffix)
    file.unlink()
    if content is not None:
        file.write_bytes(content)
    with pytest.raises(InputError, match=message):
        load_beats(str(tmp_path))


def csv_row(label):
    """A heart rate of 75: the next peak is 100 samples on, and the row ends 20 after it."""
    row = np.zeros(188)
    row[:120], row[0], row[100], row[187] = 0.1, 1, 0.9, label
    return row


def test_csv_files_are_pooled_without_those_of_the_other_task(tmp_path):
    for name, labels in [("mitbih_test", [4]), ("mitbih_train", [0, 2]), ("ptbdb_abnormal", [1])]:
        np.savetxt(tmp_path / f"{name}.csv", [csv_row(label) for label in labels], delimiter=",")
    beats = load_beats(str(tmp_path))
    assert beats.labels.tolist() == [4, 0, 2]
    assert beats.waves[0, :2].tolist() == [1, 0.1]
    assert np.exp(beats.rhythm[0]) == pytest.approx([1, 0.8])


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([csv_row(0), csv_row(5)], "beat 2 has class 5"),
        ([csv_row(0.5)], "beat 1 has class 0.5"),
        ([csv_row(0)[1:]], "187 columns"),
        ([csv_row(0), csv_row(np.nan)], r"beats\.csv"),
    ],
)
def test_a_bad_csv_file_is_refused(tmp_path, rows, message):
    np.savetxt(tmp_path / "beats.csv", rows, delimiter=",")
    with pytest.raises(InputError, match=message):
        load_beats(str(tmp_path / "beats.csv"))


def test_advice_to_pass_an_option_that_this_app_lacks_is_replaced(tmp_path):
    row = ",".join(map(str, csv_row(0)))
    (tmp_path / "beats.csv").write_text(f"{row}\n{row.replace('0.9', 'peak')}\n")
    with pytest.raises(InputError, match=r"line 2.*not a number; correct the file$"):
        load_beats(str(tmp_path / "beats.csv"))


def test_other_advice_is_kept_whatever_the_file_is_called(tmp_path):
    row = ",".join(map(str, csv_row(0)))
    (tmp_path / "my --beats.csv").write_text(f"{row}\n{row.replace('0.9', '1e999')}\n")
    with pytest.raises(InputError, match=r"too large for a 64-bit float; correct it$"):
        load_beats(str(tmp_path / "my --beats.csv"))


@pytest.mark.parametrize("name", ["ptbdb_abnormal.csv", "Copy of PTBDB_abnormal.csv.gz"])
def test_abnormal_is_never_reported_as_class_s(tmp_path, name):
    np.savetxt(tmp_path / name, [csv_row(1)], delimiter=",")
    for path in (tmp_path / name, tmp_path):
        with pytest.raises(InputError, match="normal or abnormal, not by the five AAMI classes"):
            load_beats(str(path))


def test_kaggles_archive_is_read_and_says_what_it_left_out(tmp_path, caplog):
    (tmp_path / "files").mkdir()
    for name, label in [("mitbih_train", 2), ("ptbdb_abnormal", 1)]:
        np.savetxt(tmp_path / "files" / f"{name}.csv", [csv_row(label)], delimiter=",")
    archive = shutil.make_archive(tmp_path / "archive", "zip", tmp_path / "files")
    assert load_beats(archive).labels.tolist() == [2]
    assert "left out ptbdb_abnormal.csv" in caplog.text


def test_a_path_with_no_data_never_falls_back_to_synthetic_beats(tmp_path):
    with pytest.raises(InputError, match="holds no WFDB records"):
        load_beats(str(tmp_path))
    with pytest.raises(InputError, match="does not exist"):
        load_beats(str(tmp_path / "absent"))


def test_mit_bih_has_its_published_counts(shared):
    beats = load_beats(str(shared / "data" / "mitdb"))
    dropped = np.array([90_631, 2_781, 7_236, 803, 8_043]) - np.bincount(beats.labels)
    assert dropped.min() >= 0
    assert dropped.sum() == 2 * 48
    assert len(set(beats.people)) == 47


def test_the_kaggle_excerpt_is_read(shared):
    beats = load_beats(str(shared / "data" / "heartbeat-csv"))
    assert np.bincount(beats.labels).tolist() == [200] * 5
