"""The fuzzer's targets, on a few hundred seeded changes to valid inputs."""

import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.fuzz.targets import TARGETS

ODD = st.sampled_from([None, True, 0, -1, 1.5, 2**31, 2**64, 10**400, 1e308, float("nan"), "", "x"])
VALUES = st.recursive(
    ODD, lambda each: st.lists(each, max_size=3) | st.dictionaries(st.just("k"), each), max_leaves=3
)


@pytest.mark.parametrize("name", TARGETS)
def test_valid_input_is_accepted(name):
    assert all(map(TARGETS[name], TARGETS[name].seeds))


@pytest.mark.parametrize("name", TARGETS)
@settings(max_examples=150)
@given(data=st.data(), inserted=st.binary(max_size=4), removed=st.integers(0, 4))
def test_changed_bytes_are_refused_or_sound(name, data, inserted, removed):
    seed = data.draw(st.sampled_from(TARGETS[name].seeds))
    at = data.draw(st.integers(0, len(seed)))
    TARGETS[name](seed[:at] + inserted + seed[at + removed :])


def with_one_value_changed(value, draw):
    if not isinstance(value, dict | list) or not value or not draw(st.integers(0, 5)):
        return draw(VALUES)
    at = draw(st.sampled_from(list(value) if isinstance(value, dict) else range(len(value))))
    value[at] = with_one_value_changed(value[at], draw)
    return value


IN_JSON = ["plan", "many-plan", "opening", "offer", "answer", "census-question", "census-answer"]


@pytest.mark.parametrize("name", [*IN_JSON, "ledger"])
@settings(max_examples=200)
@given(data=st.data())
def test_changed_fields_are_refused_or_sound(name, data):
    texts = [seed for seed in TARGETS[name].seeds if not seed.startswith(b"x")]
    choice, _, rest = data.draw(st.sampled_from(texts)).partition(b"{")
    fields = with_one_value_changed(json.loads(b"{" + rest), data.draw)
    TARGETS[name](choice + json.dumps(fields).encode())
