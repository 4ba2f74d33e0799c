"""The problem `Z - M`, for a fitted martingale `M`. It has the optimum and the policies of `Z`."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stopenv.expansion.fitted.martingale import (
    VALUE,
    WAITING,
    Martingale,
    difference,
    weighted_steps,
)
from stopenv.problems.simulator import Simulator
from stopenv.runtime import states
from stopenv.runtime.states import Array, State


class Point(NamedTuple):
    """Some paths at one date."""

    state: State
    evidence: Array  # see `Tails.no_evidence`; it has no columns where paths are not weighted
    waiting: Array  # the fitted value of waiting
    martingale: Array
    z: Array  # `Z - M`, or -inf where a stop is not allowed or not worth it
    ahead: Array  # the fit's forecast of the best `Z - M` to come, or -inf where nothing comes


@dataclass(frozen=True)
class Reduced:
    """Its steps have the law that `Chunk.measure` gives whole paths, and `Z` carries any weight."""

    martingale: Martingale
    siblings: int

    @property
    def simulator(self) -> Simulator:
        return self.martingale.features.simulator

    def initial(self, n: int, rng: np.random.Generator) -> Point:
        evidence = self.martingale.features.tails.no_evidence(n)
        return self._step(0, None, evidence, None, np.zeros(n), rng)

    def restarted(self, t: int, state: State) -> Point:
        """The problem that begins at these states, with `M = 0`."""
        n, actual = states.count(state), self.martingale.features.at(t, state)
        return self._point(
            t, state, self.martingale.features.tails.no_evidence(n), actual, np.zeros(n)
        )

    def advance(self, t: int, point: Point, rng: np.random.Generator) -> Point:
        return self._step(t + 1, point.state, point.evidence, point.waiting, point.martingale, rng)

    def _step(
        self,
        t: int,
        state: State | None,
        evidence: Array,
        guess: Array | None,
        along: Array,
        rng: np.random.Generator,
    ) -> Point:
        """To date `t`, from the parts of a point at the date before."""
        features, tails = self.martingale.features, self.martingale.features.tails
        with tails.guard():
            mean = features.expected(t, state, len(along), self.siblings, rng, guess)
            before = tails.weights(evidence)
            state, evidence = tails.advance(self.simulator, t, state, evidence, rng)
            actual = features.at(t, state)
            step = self.martingale.weights[t] @ difference(actual, mean)
            along = along + weighted_steps(step, mean[VALUE], tails.weights(evidence), before)
            return self._point(t, state, evidence, actual, along)

    def _point(self, t: int, state: State, evidence: Array, actual: Array, along: Array) -> Point:
        simulator, floor = self.simulator, self.martingale.floor
        weights = self.martingale.features.tails.weights(evidence)
        reward, waiting = simulator.reward(t, state), actual[WAITING]
        last: Array | bool = t == simulator.horizon
        if not last and simulator.episodic:
            ended = simulator.ended(simulator.seen(t, state))
            last = False if ended is None else ended
        counts = last | (simulator.allowed(t, state) & (reward > floor))  # as in `worth_stopping`
        z = np.where(counts, np.maximum(reward, floor), -np.inf)
        ahead = np.where(last, -np.inf, np.maximum(waiting, floor) * weights - along)
        return Point(state, evidence, waiting, along, z * weights - along, ahead)
