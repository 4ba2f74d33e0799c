"""The problem `Z - M`, for a fitted martingale `M`. It has the optimum and the policies of `Z`."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stopenv.expansion.fitted.martingale import WAITING, Martingale, difference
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
    """Its steps have the law that `Chunk.measure` gives whole paths.

    With `weighted`, that is the law that leans to the tails, and `Z` carries the weight.
    """

    martingale: Martingale
    siblings: int
    weighted: bool = False

    @property
    def simulator(self) -> Simulator:
        return self.martingale.features.simulator

    def initial(self, n: int, rng: np.random.Generator) -> Point:
        features, state = self.martingale.features, self.simulator.initial(n, rng)
        actual, mean = features.at(0, state), features.expected(0, None, n, self.siblings, rng)
        evidence = features.tails.no_evidence(n) if self.weighted else np.zeros((n, 0))
        along = self.martingale.weights[0] @ difference(actual, mean)
        return self._point(0, state, evidence, actual, along)

    def restarted(self, t: int, state: State) -> Point:
        """The problem that begins at these states, with `M = 0`."""
        n, actual = states.count(state), self.martingale.features.at(t, state)
        return self._point(t, state, np.zeros((n, 0)), actual, np.zeros(n))

    def advance(self, t: int, point: Point, rng: np.random.Generator) -> Point:
        features, simulator, evidence = self.martingale.features, self.simulator, point.evidence
        n = len(point.z)
        mean = features.expected(t + 1, point.state, n, self.siblings, rng, point.waiting)
        if self.weighted:
            state, evidence = features.tails.advance(simulator, t, point.state, evidence, rng)
        else:
            state = simulator.advance(t, point.state, rng)
        actual = features.at(t + 1, state)
        step = difference(actual * self._weights(evidence), mean * self._weights(point.evidence))
        along = point.martingale + self.martingale.weights[t + 1] @ step
        return self._point(t + 1, state, evidence, actual, along)

    def _weights(self, evidence: Array) -> Array | float:
        return self.martingale.features.tails.weights(evidence) if self.weighted else 1.0

    def _point(self, t: int, state: State, evidence: Array, actual: Array, along: Array) -> Point:
        simulator, floor, weights = self.simulator, self.martingale.floor, self._weights(evidence)
        reward, waiting = simulator.reward(t, state), actual[WAITING]
        last: Array | bool = t == simulator.horizon
        if not last and simulator.episodic:
            ended = simulator.ended(simulator.seen(t, state))
            last = False if ended is None else ended
        counts = last | (simulator.allowed(t, state) & (reward > floor))  # as in `worth_stopping`
        z = np.where(counts, np.maximum(reward, floor), -np.inf)
        ahead = np.where(last, -np.inf, np.maximum(waiting, floor) * weights - along)
        return Point(state, evidence, waiting, along, z * weights - along, ahead)
