"""Choose the one ECG lead that a record's beats are cut from."""

import re
from collections.abc import Sequence

import numpy as np

from .wfdb_files import Signal

MILLIVOLTS = {"v": 1e3, "mv": 1.0, "uv": 1e-3}
# From the most wanted name to the least.
LEAD_NAMES = tuple(
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        r"\bML ?II\b",
        r"(?<![a-z])II\b",
        r"E[CK]G|^(lead\b.*|(ML)?I{1,3}|aV[RLF]|M?V[1-9XYZ]?R?|MCL\d?|C[CMS]\d+|D[1-3])$",
    )
)
# These are often in volts too, and a header that gives no unit means millivolts.
OTHER_NAMES = re.compile(
    r"resp|pleth|ppg|E[EMO]G|[SP]CG|s[ap]o2|co2|bp|press|temp|flow|\b(art|pap|cvp|icp|eda|gsr)\b",
    re.IGNORECASE,
)
NEARLY_ALL = 0.9  # of the valid samples of the best lead


def choose_lead(signals: Sequence[Signal]) -> tuple[Signal | None, list[str]]:
    """Return the most wanted lead that is mostly valid, and why others could not be used."""
    left_out = [f"{s.name} (not an ECG lead)" for s in signals if _rank(s) is None]
    ranked = [(rank, signal) for signal in signals if (rank := _rank(signal)) is not None]
    leads = [signal for _, signal in sorted(ranked, key=lambda pair: pair[0])]
    shares = [_valid_share(lead) for lead in leads]
    for lead, share in zip(leads, shares, strict=True):
        if share and share >= NEARLY_ALL * max(shares):
            return lead, left_out
        left_out.append(f"{lead.name} ({'too few' if share else 'flat, or no'} valid samples)")
    return None, left_out


def _rank(signal: Signal) -> int | None:
    if OTHER_NAMES.search(signal.name):
        return None
    for rank, pattern in enumerate(LEAD_NAMES):
        if pattern.search(signal.name):
            return rank
    return len(LEAD_NAMES) if signal.unit.lower() in MILLIVOLTS else None


def _valid_share(signal: Signal) -> float:
    valid = signal.samples[np.isfinite(signal.samples)]
    return len(valid) / len(signal.samples) if len(valid) and np.ptp(valid) else 0.0
