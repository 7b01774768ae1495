import numpy as np
import pytest
import wfdb

RATE = 360
SYMBOLS = "NNNVNNAN/F"


@pytest.fixture
def write_record(tmp_path):
    """Write a WFDB record. Its MLII lead is flat but for a spike at each beat; others are noise."""

    def write(name="100", *, times=None, leads=("MLII", "V5"), rate=RATE):
        times = np.arange(1, 201) * 0.8 if times is None else np.asarray(times)
        peaks = np.rint(times * rate).astype(int)
        clock = np.arange(peaks[-1] + rate)
        spikes = sum(np.exp(-0.5 * ((clock - peak) / (0.02 * rate)) ** 2) for peak in peaks)
        noise = np.random.default_rng(0).normal(0, 0.1, len(clock))
        signal = np.column_stack([spikes if lead == "MLII" else noise for lead in leads])
        folder = str(tmp_path)
        wfdb.wrsamp(
            name,
            fs=rate,
            units=["mV"] * len(leads),
            sig_name=list(leads),
            p_signal=signal,
            fmt=["16"] * len(leads),
            write_dir=folder,
        )
        # "+" marks a change of rhythm, and is not a beat.
        symbols = ["+", *(SYMBOLS[i % len(SYMBOLS)] for i in range(len(peaks)))]
        wfdb.wrann(name, "atr", np.array([1, *peaks]), symbols, write_dir=folder)
        return tmp_path / f"{name}.hea"

    return write
