"""A run's plan and how much of it is spent, across restarts."""

import json
import math
from collections.abc import Mapping
from typing import Any

from shuffle_fl._flower import Request
from shuffle_fl._protocol.geometry import Geometry
from shuffle_fl._protocol.plan import MAX_PLAN_BYTES, Plan, parse_plan
from shuffle_fl._shuffler.envelope import check_plan_fits
from shuffle_fl._tuning.options import Options
from shuffle_fl._tuning.problem import Problem
from shuffle_fl._tuning.search import issued, tune
from shuffle_fl._util import checks as check

from ._checkpoint import Checkpoint
from ._settings import Settings

VERSION = 1
_DEFAULT_COHORT_PERCENT = 90


class Budget:
    def __init__(self, settings: Settings, checkpoint: Checkpoint | None) -> None:
        self.plan: Plan | None = None
        self.rounds_spent = 0
        self.resumed = False
        self._settings = settings
        self._checkpoint = checkpoint
        self._on_disk: Any = None

    @property
    def exhausted(self) -> bool:
        return self.plan is not None and self.rounds_spent >= self.plan.rounds

    def restore(self) -> None:
        """Catch up with the checkpoint, if there is one."""
        saved = self._checkpoint.read_state() if self._checkpoint else None
        if saved is not None and saved != self._on_disk:
            self.load_state_dict(saved)
            self._on_disk = saved

    def cohort_needed(self, sampled: int) -> int:
        if self.plan is not None:
            return self.plan.min_cohort
        return self._settings.min_cohort or max(1, sampled * _DEFAULT_COHORT_PERCENT // 100)

    def make_plan(self, geometry: Geometry, *, rounds: int, sampled: int) -> Plan:
        settings = self._settings
        problem = Problem(
            geometry=geometry,
            clients=self.cohort_needed(sampled),
            rounds=rounds,
            options=Options.checked(vars(settings)),
            newest_version=1,
            sealed=settings.separate_shuffler,
        )
        plan = issued(tune(problem), seed=settings.seed)
        if len(plan.text) > MAX_PLAN_BYTES:
            raise ValueError(
                "the model has too many keys for a plan; leave some out with trainable="
            )
        if plan.sealed:
            check_plan_fits(plan, 1, sampled)
        self.plan = plan
        return plan

    def spend_round(self, plan: Plan) -> Request:
        """Record the next round as spent. Only then may clients be asked."""
        server_round = plan.check_round(self.rounds_spent + 1)
        if self._checkpoint:
            state = {**self.state_dict(), "rounds_spent": server_round}
            self._checkpoint.write_state(state, replaces=self._on_disk)
            self._on_disk = state
        self.rounds_spent = server_round
        return Request(plan, server_round)

    def state_dict(self) -> dict[str, Any]:
        return {
            "version": VERSION,
            "arguments": self._settings.as_json(),
            "plan": None if self.plan is None else json.loads(self.plan.text),
            "rounds_spent": self.rounds_spent,
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        try:
            if state["version"] != VERSION:
                raise ValueError(
                    f"the state has version {state['version']!r}; this release reads {VERSION}"
                )
            self._check_arguments(state["arguments"])
            plan = None if state["plan"] is None else parse_plan(json.dumps(state["plan"]))
            most = plan.rounds if plan else 0
            spent = check.whole("rounds_spent", state["rounds_spent"], least=0, most=most)
        except (KeyError, TypeError) as error:
            raise ValueError(f"the state is not one from state_dict(): {error!r}") from error
        if self.rounds_spent and (plan != self.plan or spent < self.rounds_spent):
            raise ValueError("loading this state would forget rounds that were already spent")
        cost = (plan.epsilon(), plan.delta) if plan else (-math.inf, 0)
        if cost[0] > self._settings.epsilon or cost[1] > self._settings.delta:
            raise ValueError(f"the state's plan costs (epsilon, delta) = {cost}, past the budget")
        self.plan, self.rounds_spent, self.resumed = plan, spent, plan is not None

    def _check_arguments(self, saved: Mapping[str, Any]) -> None:
        changes = [
            f"{name} was {saved[name]!r} and is now {value!r}"
            for name, value in self._settings.as_json().items()
            if saved[name] != value
        ]
        if changes:
            raise ValueError(f"a resumed run must keep its arguments, but {'; '.join(changes)}")
