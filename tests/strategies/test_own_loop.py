"""Subclasses and scripts that run the rounds themselves."""

import numpy as np
import pytest
from flwr.app import ConfigRecord
from flwr.serverapp.strategy import FedAvg
from shuffle_fl.strategies import ShuffleFedAvg

from tests.flower import BUDGET, PRECISE, SpyGrid, shifting, zeros


def loop(strategy, grid, arrays, rounds):
    for number in range(1, rounds + 1):
        asked = strategy.configure_train(number, arrays, ConfigRecord(), grid)
        arrays = strategy.aggregate_train(number, grid.send_and_receive(asked))[0] or arrays
        asked = strategy.configure_evaluate(number, arrays, ConfigRecord(), grid)
        strategy.aggregate_evaluate(number, grid.send_and_receive(asked))
    return arrays


class Looping:
    def start(self, grid, initial_arrays, num_rounds=3, timeout=3600, stop_after=None):
        self.summary()
        return loop(self, grid, initial_arrays, stop_after or num_rounds)


class OwnStart(ShuffleFedAvg):
    start = Looping.start


class MixedIn(Looping, ShuffleFedAvg):
    pass


class Forwarding(OwnStart):
    def start(self, *positional, **named):
        return super().start(*positional, **named)


class FlowersLoop(ShuffleFedAvg):
    def start(self, grid, initial_arrays, num_rounds=3):
        return FedAvg.start(self, grid, initial_arrays, num_rounds).arrays


def grid():
    return SpyGrid(shifting(0.1), num_nodes=6)


@pytest.mark.parametrize("kind", [OwnStart, MixedIn, Forwarding, FlowersLoop])
@pytest.mark.parametrize(("positional", "named"), [((4,), {}), ((), {"num_rounds": 4}), ((), {})])
def test_the_budget_is_spread_over_the_loops_rounds(kind, positional, named):
    strategy = kind(**BUDGET)
    strategy.start(grid(), zeros(), *positional, **named)
    assert strategy.privacy_spent().num_releases == (4 if positional or named else 3)
    assert 3.96 < strategy.privacy_spent().epsilon <= 4


def test_an_own_loop_trains_and_resumes_from_its_checkpoint(tmp_path):
    for stop_after, asked, expected in [(2, 2, 0.2), (None, 3, 0.5), (None, 0, 0.5)]:
        strategy, nodes = OwnStart(**PRECISE, checkpoint_dir=tmp_path), grid()
        arrays = strategy.start(nodes, zeros(), 5, stop_after=stop_after)
        np.testing.assert_allclose(arrays["w"].numpy(), expected, atol=0.04)
        assert len(nodes.sent) == asked


def test_a_loop_that_cannot_be_seen_needs_num_rounds_and_never_runs_past_it():
    with pytest.raises(RuntimeError, match="num_rounds="):
        loop(ShuffleFedAvg(**BUDGET), grid(), zeros(), 2)
    strategy, nodes = ShuffleFedAvg(**BUDGET, num_rounds=2), grid()
    loop(strategy, nodes, zeros(), 5)
    assert len(nodes.sent) == 2
    assert 3.96 < strategy.privacy_spent().epsilon <= 4


def test_start_takes_the_constructors_rounds_and_refuses_others():
    assert (
        len(ShuffleFedAvg(**BUDGET, num_rounds=2).start(grid(), zeros()).train_metrics_clientapp)
        == 2
    )
    with pytest.raises(ValueError, match="num_rounds is 5"):
        ShuffleFedAvg(**BUDGET, num_rounds=2).start(grid(), zeros(), 5)
