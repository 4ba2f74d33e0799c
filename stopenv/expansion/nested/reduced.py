"""The problem `Z - M`, for a fitted martingale `M`. It has the optimum and the policies of `Z`."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stopenv.core.graph import Carry
from stopenv.core.process import Process
from stopenv.expansion.fitted.martingale import (
    CONTINUATION,
    VALUE,
    Martingale,
    difference,
    weighted_steps,
)
from stopenv.runtime import states
from stopenv.runtime.states import Array, State


class Point(NamedTuple):
    """A batch of paths at one date."""

    state: State
    evidence: Array  # see `Proposal`; it has no columns where paths are not weighted
    continuation: Array  # the fitted continuation value, not discounted
    discounts: Array  # since the first date, to which the amounts below are discounted
    martingale: Array  # `M`, less the running rewards so far
    z: Array  # `Z - M`, or -inf where a stop is not allowed or not worth it
    ahead: Array  # the fit's forecast of the best `Z - M` to come, or -inf where nothing comes


@dataclass(frozen=True)
class Reduced:
    """The process `Z - M`, one step at a time.

    Its paths have the same distribution as in `Trial.measure`, and `Z` includes any likelihood
    ratio.
    """

    martingale: Martingale
    inner_samples: int

    @property
    def process(self) -> Process:
        return self.martingale.features.process

    def initial(self, n: int, rng: np.random.Generator) -> Point:
        evidence = self.martingale.features.sampling.no_evidence(n)
        return self._step(0, None, evidence, None, np.ones(n), np.zeros(n), rng)

    def restarted(self, t: int, state: State) -> Point:
        """The problem that begins at these states, with `M = 0`."""
        n, actual = states.count(state), self.martingale.features.at(t, state)
        evidence = self.martingale.features.sampling.no_evidence(n)
        return self._point(t, state, evidence, actual, np.ones(n), np.zeros(n))

    def dates(self, n: int, rng: np.random.Generator) -> tuple[list[Point], list[Carry]]:
        """`n` fresh paths, restarted with `M = 0` and no discount at each date, and their steps.

        Restarting keeps late dates from losing precision to the discount. Each step is a `Carry`,
        which holds the discount factor, and the running reward less the increment of `M`.
        """
        points, steps, point = [], [], self.initial(n, rng)
        for t in range(self.process.horizon + 1):
            actual = self.martingale.features.at(t, point.state)
            points.append(self._point(t, *point[:2], actual, np.ones(n), np.zeros(n)))
            if t < self.process.horizon:
                point = self.advance(t, points[-1], rng)
                steps.append(Carry(-point.martingale, point.discounts))
        return points, steps

    def advance(self, t: int, point: Point, rng: np.random.Generator) -> Point:
        discounts, along = point.discounts, point.martingale
        if self.process.graph.carries:
            carry = self.process.graph.carry(t, point.state)
            weights = self.martingale.features.sampling.weights(point.evidence)
            along = along - weights * discounts * carry.running
            discounts = discounts * carry.discounts
        known = point.state, point.evidence, point.continuation
        return self._step(t + 1, *known, discounts, along, rng)

    def _step(
        self,
        t: int,
        state: State | None,
        evidence: Array,
        guess: Array | None,
        discounts: Array,
        along: Array,
        rng: np.random.Generator,
    ) -> Point:
        """The point at date `t`, from the parts of a point at the date before."""
        features, sampling = self.martingale.features, self.martingale.features.sampling
        with sampling.guard():
            mean = features.expected(t, state, len(along), self.inner_samples, rng, guess)
            before = sampling.weights(evidence)
            state, evidence = sampling.advance(self.process, t, state, evidence, rng)
            actual = features.at(t, state)
            assert self.martingale.weights is not None
            step = self.martingale.weights[t] @ difference(actual, mean)
            step = weighted_steps(step, mean[VALUE], sampling.weights(evidence), before)
            return self._point(t, state, evidence, actual, discounts, along + discounts * step)

    def _point(
        self, t: int, state: State, evidence: Array, actual: Array, discounts: Array, along: Array
    ) -> Point:
        process, floor = self.process, self.martingale.floor
        weights = discounts * self.martingale.features.sampling.weights(evidence)
        reward, continuation = process.reward(t, state), actual[CONTINUATION]
        last: Array | bool = t == process.horizon
        if not last and (ended := process.has_ended(t, state)) is not None:
            last = ended
        counts = last | (process.allowed(t, state) & (reward > floor))  # as in `worth_stopping`
        z = np.where(counts, np.maximum(reward, floor) * weights - along, -np.inf)
        ahead = np.where(last, -np.inf, np.maximum(continuation, floor) * weights - along)
        return Point(state, evidence, continuation, discounts, along, z, ahead)
