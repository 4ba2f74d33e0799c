"""Policy A' of Chen and Goldberg's expansion, fitted or nested."""

from dataclasses import asdict, dataclass, replace
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from stopenv import Agent, StopEnvError, Training, limits
from stopenv.agent import as_observations
from stopenv.effort import Sizes, plan
from stopenv.expansion.budget import approve
from stopenv.expansion.guaranteed import Guarantee, Share, to_unit
from stopenv.fitted.fit import DEPTH, fit_expansion
from stopenv.fitted.rule import Rule
from stopenv.parameters import Checked, PathCount
from stopenv.playing import Player
from stopenv.seeds import Seed
from stopenv.simulator import REWARD
from stopenv.states import Array
from stopenv.workers import Workers
from stopenv_agents.nested import GuaranteedPolicy, Lanes, NestedPolicy, default_sizes

Pair = Annotated[list[float], Field(min_length=2, max_length=2)]


@dataclass(eq=False, kw_only=True)
class ExpansionAgent(Checked, Agent):
    """Policy A' of the expansion, fitted by default.

    A setting left at None follows the effort. `paths` are the training paths, and `inner` the
    continuations of each state. Fitted, `depth` is the most terms and `hinges` the size of each
    date's regression. Nested, the agent stops when `-Z^depth` is at most `threshold`; `epsilon`
    asks instead for the paper's schedule (see `Guarantee`), and `budget` limits simulator calls.
    """

    method: Literal["fitted", "nested"] = "fitted"
    depth: Annotated[int, Field(ge=1, le=limits.DEPTH)] | None = None
    paths: PathCount | None = None
    inner: Annotated[int, Field(ge=1, le=limits.INNER)] | None = None
    hinges: Annotated[int, Field(ge=0, le=128)] | None = None
    threshold: Literal["tuned", "paper"] | float = "tuned"
    epsilon: Share | None = None
    reward_range: Pair | None = None
    moments: Pair | None = None
    budget: Annotated[int, Field(ge=0, le=10**30)] | None = None

    remembers = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._needs_history = self.method == "nested"
        nested_only = (self.epsilon, self.reward_range, self.moments, self.budget)
        if self.method == "fitted" and (self.threshold, *nested_only) != ("tuned", *[None] * 4):
            raise StopEnvError(
                "threshold, epsilon, reward_range, moments and budget belong to method='nested'."
            )
        if self.method == "nested" and (self.depth == 1 or self.hinges is not None):
            raise StopEnvError("The nested method needs a depth of 2 or more, and has no hinges.")
        if self.epsilon and (self.depth or self.inner or self.paths or self.threshold != "tuned"):
            raise StopEnvError("epsilon sets depth, sample sizes and threshold. Leave them out.")

    def learn(self, training: Training) -> None:
        if self.method == "nested":
            self._nested = self._nested_policy(training)
            self._nested.approve(training.simulator, 1, self.budget)
            self._start_lanes(training.seed.root)
        else:
            expansion = fit_expansion(training, self._sizes(training), self.depth or DEPTH)
            self._rule, self._martingale = expansion.rule, expansion.martingale

    def margins(self, t: int, observations: Array) -> Array:
        simulator = self._simulator
        if self.method == "nested":
            raise StopEnvError("The nested method needs the history. Use predict or act.")
        return self._rule.margins(simulator, t, observations)

    def stops(self, t: int, observations: Array) -> Array:
        return self.margins(t, observations) > 0

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Any, Any]:
        if self.method == "fitted":
            return super().predict(observation, state)
        given = as_observations(observation, self._simulator)
        actions = np.array([self._lanes.action(*lane) for lane in enumerate(np.atleast_2d(given))])
        return actions[0] if given.ndim == 1 else actions, state

    def export(self) -> dict[str, Any]:
        if self.method == "fitted":
            return self._rule.export()
        return {"seed": self._seed, "nested": None if self.epsilon else asdict(self._nested)}

    def restore(self, stored: dict[str, Any]) -> None:
        if self.method == "fitted":
            self._rule = Rule.restored(stored)
            return
        self._nested = self._guaranteed() if self.epsilon else NestedPolicy(**stored["nested"])
        self._nested.approve(self._simulator, 1, self.budget)
        self._start_lanes(stored["seed"])

    def _start_lanes(self, seed: int) -> None:
        self._seed = seed
        self._lanes = Lanes(self._simulator, self._nested, Seed.of(seed).child("look-ahead"))

    def _guaranteed(self) -> GuaranteedPolicy:
        assert self.epsilon
        guarantee = Guarantee(self.epsilon, reward_range=self.reward_range, moments=self.moments)
        return GuaranteedPolicy(to_unit(self._simulator, guarantee, Seed(0)))

    def _player(self, n: int, seed: Seed, workers: Workers) -> Player:
        if self.method == "fitted":
            return super()._player(n, seed, workers)
        simulator = self._simulator
        return self._nested.player(simulator, n, seed, workers)

    def _approve(self, episodes: int) -> None:
        if self.method == "nested":
            self._nested.approve(self._simulator, episodes, self.budget)

    def _sizes(self, training: Training) -> Sizes:
        sizes = training._sizes or plan(training.simulator, training.effort)
        if training.steps is not None:
            # On a tight budget, paths are worth more than continuations.
            per_date = training.steps // max(training.horizon, 1)
            while sizes.inner > 2 and per_date < 64 * sizes.inner**2:
                sizes = replace(sizes, inner=sizes.inner // 2)
        chosen = {name: getattr(self, name) for name in ("paths", "inner", "hinges")}
        sizes = replace(sizes, **{key: size for key, size in chosen.items() if size is not None})
        per_path = training.horizon * (sizes.inner + 1)
        return replace(sizes, paths=training.within_budget(sizes.paths, per_path))

    def _nested_policy(self, training: Training) -> NestedPolicy | GuaranteedPolicy:
        if self.epsilon:
            return self._guaranteed()
        depth = self.depth or 2
        nested, paths = default_sizes(training, depth)
        nested = replace(nested, inner=self.inner or nested.inner)
        threshold = self.threshold
        if threshold == "tuned":
            per_path = nested.calls_per_path(depth)
            paths = training.within_budget(self.paths or paths, per_path)
            approve(training.simulator, paths * per_path, self.budget, depth)
            return NestedPolicy.tuned(training, nested, depth, paths)
        if threshold == "paper":  # Corollary 1
            seen = self.reward_range or training.sample(training.affordable(10_000))[..., REWARD]
            threshold = float(np.ptp(seen)) / (depth - 1)
        return NestedPolicy(depth, nested.inner, np.full(training.horizon, threshold))


@dataclass(eq=False, kw_only=True)
class NestedExpansionAgent(ExpansionAgent):
    """Policy A' by nested simulation, deciding online from the history so far."""

    method: Literal["fitted", "nested"] = "nested"
