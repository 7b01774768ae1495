import numpy as np
import pytest
from scipy.io import savemat

from examples.hospitals.hospitals_app.people import load_population
from examples.hospitals.hospitals_app.recording import CLASSES
from examples.hospitals.hospitals_app.synthetic import synthetic_recordings


@pytest.fixture
def challenge(tmp_path):
    """A folder of 40 recordings laid out as the challenge's are, and what they hold."""
    folder = tmp_path / "data" / "training2017"
    folder.mkdir(parents=True)
    written, table = [], ""
    for number, (recording, label) in enumerate(synthetic_recordings(40), start=1):
        name, samples = f"A{number:05}", np.rint(recording.millivolts * 1000).astype(np.int16)
        savemat(folder / f"{name}.mat", {"val": samples[None]}, format="4")
        (folder / f"{name}.hea").write_text(
            f"{name} 1 {recording.rate} {len(samples)} 05:05:15 1/05/2000 \n"
            f"{name}.mat 16+24 1000/mV 16 0 {samples[0]} 0 0 ECG \n"
        )
        written.append((samples / 1000, label))
        table += f"{name},{CLASSES[label]}\n"
    (folder / "REFERENCE.csv").write_text(table)
    yield folder, written
    load_population.cache_clear()
