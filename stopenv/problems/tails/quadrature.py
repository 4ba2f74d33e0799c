"""How continuations are spread: on a lattice, a wider one, or frames. None of them has a bias."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from stopenv.problems.sampling import frames
from stopenv.problems.simulator import Simulator
from stopenv.problems.tails.bending import Stretch
from stopenv.problems.tails.by_row import VERIFYING
from stopenv.problems.tails.sampler import Sampler
from stopenv.runtime import states
from stopenv.runtime.states import Array, State

_WIDEST = 2.1
_FINE = 1.7  # doublings of the points for each draw, past which a wide lattice beats frames
_FRAMED_DRAWS = range(3, 25)
_TRIAL_SIBLINGS, _REPEATS, _GAIN = 32, 8, 0.8


@dataclass(frozen=True)
class Quadrature:
    siblings: int
    stretches: Mapping[int, Stretch] = field(default_factory=dict)
    width: float = 1.0  # the factor on normal draws
    framed: int = 0  # the draws that come from frames
    sampler: Sampler = VERIFYING

    @classmethod
    def even(cls, siblings: int, draws: int, smooth: bool, sampler: Sampler) -> "Quadrature":
        """For a step whose tails need no care. The constants come from trials in 1 to 30 draws.

        Widened and weighted, a function fades at the lattice's edges, and its error falls far
        faster. That takes a few points for each draw.
        """
        doublings = math.log2(siblings) / draws
        if smooth and doublings < _FINE and (points := frames.points_within(siblings, draws)):
            return cls(points, framed=draws, sampler=sampler)
        width = min(1 + max(doublings - 1.15, 0) / 2, _WIDEST)
        return cls(siblings, width=width, sampler=sampler)

    def children(
        self, simulator: Simulator, t: int, parents: State | None, n: int, rng: np.random.Generator
    ) -> tuple[State, Array | None]:
        """At date `t`, of `n` parents (None at date 0), with any weights, shape (siblings, n)."""
        siblings = self.siblings
        tiled = None if parents is None else states.tile(parents, siblings, simulator.column_major)
        children, weights = self.sampler.children(simulator, t, tiled, n, self, rng)
        return children, None if weights is None else weights.reshape(siblings, n)


def suits_frames(
    simulator: Simulator, path: list[State], draws: int, sampler: Sampler, rng: np.random.Generator
) -> bool:
    """Whether they find the next reward's mean with less noise. They do badly where it jumps."""
    if draws not in _FRAMED_DRAWS or simulator.episodic or simulator.traits.one_at_a_time:
        return False
    siblings, n = max(_TRIAL_SIBLINGS, 4 * draws + 2), states.count(path[0])
    rules = Quadrature.even(siblings, draws, True, sampler), Quadrature(siblings, sampler=sampler)
    noises = np.zeros(2)
    for t in {simulator.horizon // 2, simulator.horizon - 1}:
        for i, rule in enumerate(rules):
            parents = states.tile(path[t], _REPEATS)
            children, weights = rule.children(simulator, t + 1, parents, _REPEATS * n, rng)
            rewards = simulator.reward(t + 1, children).reshape(rule.siblings, -1)
            means = np.mean(rewards * (1 if weights is None else weights), axis=0)
            noises[i] += means.reshape(_REPEATS, n).std(axis=0).sum()
    return bool(noises[0] < math.sqrt(_GAIN) * noises[1])
