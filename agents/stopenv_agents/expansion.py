"""Policy A' of Chen and Goldberg's expansion, fitted or nested."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from stopenv import Agent, Planner, StopEnvError, Training
from stopenv.expansion import Guarantee
from stopenv.toolkit import (
    Array,
    Checked,
    Depth,
    GuaranteedPolicy,
    Hinges,
    History,
    Inner,
    NestedPolicy,
    Pair,
    PathCount,
    RestartedPolicy,
    Rule,
    Share,
    fit_expansion,
    name_as,
    simulator_of,
    sizes_for,
)

Budget = Annotated[int, Field(ge=0, le=10**30)]
Method = Literal["fitted", "nested"]
_ZERO = np.zeros(())  # numpy compares faster with an array than with a number
_NESTED_KEYS = ("depth", "inner", "thresholds", "floor")  # what a `NestedPolicy` stores
# Inner samples are halved until the steps of a date are this many times their number squared.
_STEPS_PER_INNER_SQUARED = 64


@dataclass(eq=False, kw_only=True)
class ExpansionAgent(Checked, Agent):
    """Policy A' of the expansion, fitted by default.

    A setting left at None follows the effort. `paths` are the training paths, `inner` the
    inner samples of each state, `depth` the most terms and `hinges` the size of each date's
    regression. `method="nested"` makes a `NestedExpansionAgent`, whose settings are the rest.
    """

    method: Method = "fitted"
    depth: Depth | None = None
    paths: PathCount | None = None
    inner: Inner | None = None
    hinges: Hinges | None = None
    threshold: Literal["tuned", "paper"] | float = "tuned"
    epsilon: Share | None = None
    reward_range: Pair | None = None
    moments: Pair | None = None
    budget: Budget | None = None
    start: Literal["zero", "fitted"] | None = None

    remembers = True

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name == "method":
            _follow_method(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return object.__new__, (_BASES.get(type(self), type(self)),), vars(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        _follow_method(self)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_settings()

    def learn(self, training: Training) -> None:
        sizes = _sizes(training, paths=self.paths, inner=self.inner, hinges=self.hinges)
        self._rule = fit_expansion(training, sizes, self.depth).rule

    def margins(self, t: int, observations: Array) -> Array:
        return self._rule.margins(simulator_of(self), t, observations)

    def stops(self, t: int, observations: Array) -> Array:
        if (simulator := simulator_of(self)).graph.actions:
            return self._rule.actions(simulator, t, observations)
        return self.margins(t, observations) > _ZERO

    def export(self) -> dict[str, Any]:
        return self._rule.export()

    def restore(self, stored: dict[str, Any]) -> None:
        self._rule = Rule.restored(stored)

    def _check_settings(self) -> None:
        nested_only = (self.epsilon, self.reward_range, self.moments, self.budget, self.start)
        if (self.threshold, *nested_only) != ("tuned", *[None] * 5):
            raise StopEnvError(
                "start, threshold, epsilon, reward_range, moments and budget belong to "
                "method='nested'."
            )


@dataclass(eq=False, kw_only=True)
class NestedExpansionAgent(Planner, ExpansionAgent):
    """Policy A' by nested simulation, deciding online from the history so far.

    It stops when `-Z^depth` is at most `threshold`. The series has its `start` at a fitted
    martingale, or at zero if a threshold is given. `epsilon` asks instead for the paper's schedule
    (see `Guarantee`), and `budget` limits the simulator calls.
    """

    method: Method = "nested"
    budget: Budget | None = None

    remembers = False

    def learn(self, training: Training) -> None:
        depth, tuning = self.depth or 2, (self.inner, self.paths, self.threshold)
        limits = self.reward_range, self.budget
        self._policy: GuaranteedPolicy | NestedPolicy | RestartedPolicy
        if self._starts_fitted():
            sizes = _sizes(training, parts=2, hinges=self.hinges)
            self._policy = RestartedPolicy.learned(training, sizes, depth, *tuning, *limits)
        else:
            self._policy = self._guaranteed() or NestedPolicy.learned(
                training, depth, *tuning, *limits
            )
        self._policy.approve(training.simulator, self.budget)

    def decide(self, t: int, history: History) -> Array:
        return self._policy.decide(t, history)

    def steps_per_episode(self) -> int:
        return self._policy.steps_per_episode(simulator_of(self))

    def export(self) -> dict[str, Any]:
        if isinstance(self._policy, RestartedPolicy):
            return {"restarted": self._policy.export()}
        if isinstance(self._policy, GuaranteedPolicy):
            return {"nested": None}
        return {"nested": {key: getattr(self._policy, key) for key in _NESTED_KEYS}}

    def restore(self, stored: dict[str, Any]) -> None:
        if "restarted" in stored:
            self._policy = RestartedPolicy.restored(stored["restarted"])
        else:
            self._policy = self._guaranteed() or NestedPolicy(**stored["nested"])
        self._policy.approve(simulator_of(self), self.budget)

    def _starts_fitted(self) -> bool:
        by_default = self.threshold == "tuned" and not self.epsilon
        return self.start == "fitted" if self.start else by_default

    def _guaranteed(self) -> GuaranteedPolicy | None:
        if not self.epsilon:
            return None
        guarantee = Guarantee(self.epsilon, reward_range=self.reward_range, moments=self.moments)
        return GuaranteedPolicy(simulator_of(self), guarantee)

    def _check_settings(self) -> None:
        if self.depth == 1:
            raise StopEnvError("The nested method needs a depth of 2 or more.")
        if self.epsilon and self.start == "fitted":
            raise StopEnvError("epsilon is for the paper's schedule, which needs start='zero'.")
        if self.hinges is not None and not self._starts_fitted():
            raise StopEnvError("From start='zero' the nested method has no hinges.")
        if self.epsilon and (self.depth or self.inner or self.paths or self.threshold != "tuned"):
            raise StopEnvError("epsilon sets depth, sample sizes and threshold. Leave them out.")


def _sizes(training: Training, parts: int = 1, **chosen: int | None) -> Any:
    """The sample sizes of the fit: those `chosen`, and otherwise the effort's.

    They fit within one of the `parts` of a budget of steps.
    """
    sizes = sizes_for(training)
    if training.steps is not None:
        # On a tight budget, paths are worth more than inner samples.
        per_date = training.steps // parts // max(training.horizon, 1)
        while sizes.inner > 2 and per_date < _STEPS_PER_INNER_SQUARED * sizes.inner**2:
            sizes = replace(sizes, inner=sizes.inner // 2)
    given: dict[str, Any] = {key: size for key, size in chosen.items() if size is not None}
    if given or training.steps is not None:
        sizes = replace(sizes, growth=0.0, **given).with_hinges(chosen.get("hinges"))
    per_path = parts * training.horizon * (sizes.inner + 1)
    return replace(sizes, paths=training.within_budget(sizes.paths, per_path))


_BASES: dict[type, type] = {}  # the user's subclass behind each class that `_variant` has made


def _follow_method(agent: ExpansionAgent) -> None:
    """Give the agent the class that its `method` names, under the name that it was made with."""
    made_as = type(agent)
    if agent.method not in ("fitted", "nested") or (agent.method == "nested") == isinstance(
        agent, Planner
    ):
        return
    if made_as in (ExpansionAgent, NestedExpansionAgent):
        name_as(agent, "expansion" if made_as is ExpansionAgent else "expansion-nested")
    agent.__class__ = _variant(made_as)


@cache
def _variant(kind: type) -> type:
    """The class for the other method."""
    if kind is ExpansionAgent:
        return NestedExpansionAgent
    if kind is NestedExpansionAgent or kind in _BASES:
        return _BASES.get(kind, ExpansionAgent)
    if issubclass(kind, Planner):
        raise StopEnvError(
            f"{kind.__name__} is nested. For method='fitted', subclass ExpansionAgent."
        )
    nested = type(kind.__name__, (kind, NestedExpansionAgent), {"__module__": kind.__module__})
    _BASES[nested] = kind
    return nested
