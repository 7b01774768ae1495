import dataclasses

import pytest

from shuffle_fl._core.coins import coins_for
from shuffle_fl._tools.audit import audit, audit_plan, neighbours
from tests.faults import never_draw, use_a_quarter_of_gamma

PLANS = [{"k": 1}, {"k": 3}, {"k": 2, "t": 4}, {"k": 1, "t": 20, "m": 7}]


def plan_of(**changes):
    usual = {"clients": 100, "epsilon": 1.0, "delta": 1e-6, "parameters": 16, "t": 1, "m": None}
    return audit_plan(**usual | changes, seed=0)


def run(plan, trials):
    return audit(plan, trials=trials, confidence=0.95, seed=0)


@pytest.mark.parametrize("changes", PLANS, ids=str)
def test_passes_the_shipped_randomizer_and_catches_a_quarter_of_gamma(changes, monkeypatch):
    plan = plan_of(**changes)
    assert run(plan, 2000).passed
    use_a_quarter_of_gamma(monkeypatch)
    assert run(plan, 8000).epsilon_lower_bound > 1


@pytest.mark.parametrize(
    "changes", [*PLANS, {"k": 2}, {"k": 15}, {"k": 255, "clients": 2000}, {"k": 1, "clients": 3}]
)
@pytest.mark.parametrize("end", ["top", "bottom"])
def test_catches_a_level_that_is_never_drawn_at_random(changes, end, monkeypatch):
    plan = plan_of(**changes)
    never_draw(monkeypatch, level=plan.k if end == "top" else 0, k=plan.k)
    assert run(plan, 600).epsilon_lower_bound > 1


def test_comes_close_to_the_claim_where_that_is_tight():
    # One client's randomized response has exactly this epsilon.
    result = run(plan_of(clients=1, k=1), 5000)
    assert 0.85 < result.epsilon_lower_bound <= result.epsilon


@pytest.mark.parametrize(("parameters", "m"), [(1, None), (7, None), (1301, None), (100, 13)])
def test_neighbours_lie_at_the_ends_whatever_the_padding(parameters, m):
    low, high = neighbours(plan_of(parameters=parameters, m=m, k=3), coins_for(0))
    assert low.shape == (1, parameters)
    assert (low == -high).all()


def test_refuses_inputs_that_fall_short_of_the_ends():
    plan = plan_of(k=3)
    wide = dataclasses.replace(plan.geometry, coordinate_clip=1.2)
    with pytest.raises(ValueError, match="does not reach level"):
        neighbours(dataclasses.replace(plan, geometry=wide), coins_for(0))
