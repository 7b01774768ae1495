"""Fuzz one parser with atheris: python -m tests.fuzz TARGET [libFuzzer's flags]."""

import sys
import tempfile
from pathlib import Path

import atheris

DEFAULTS = ["-max_total_time=120", "-rss_limit_mb=1500", "-malloc_limit_mb=1100", "-timeout=5"]

with atheris.instrument_imports(include=["shuffle_fl"]):
    from tests.fuzz.targets import TARGETS

if len(sys.argv) < 2 or sys.argv[1] not in TARGETS:
    sys.exit(f"name one of: {', '.join(TARGETS)}")
target = TARGETS[sys.argv[1]]
corpus = tempfile.mkdtemp(prefix="fuzz-")  # which also gets any input that fails
for number, seed in enumerate(target.seeds):
    Path(corpus, str(number)).write_bytes(seed)
flags = [*DEFAULTS, f"-artifact_prefix={corpus}/", *sys.argv[2:], corpus]
atheris.Setup([sys.argv[0], *flags], target)
atheris.Fuzz()
