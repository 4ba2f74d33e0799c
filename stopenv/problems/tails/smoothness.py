"""The trial that tells whether frames suit a problem's inner samples better than a lattice."""

import math

import numpy as np

from stopenv.problems.simulator import Simulator
from stopenv.problems.tails.quadrature import Quadrature
from stopenv.problems.tails.sampler import Sampler
from stopenv.runtime import states
from stopenv.runtime.states import State

_FRAMED_DRAWS = range(3, 25)
_TRIAL_SIBLINGS, _REPEATS, _GAIN = 32, 8, 0.8


def suits_frames(
    simulator: Simulator, path: list[State], draws: int, sampler: Sampler, rng: np.random.Generator
) -> bool:
    """Whether they find the next reward's mean with less noise. They do badly where it jumps."""
    if draws not in _FRAMED_DRAWS or simulator.episodic or simulator.traits.one_at_a_time:
        return False
    siblings, n = max(_TRIAL_SIBLINGS, 4 * draws + 2), states.count(path[0])
    rules = Quadrature.even(siblings, draws, True), Quadrature(siblings)
    noises = np.zeros(2)
    for t in {simulator.horizon // 2, simulator.horizon - 1}:
        for i, rule in enumerate(rules):
            parents = states.tile(path[t], _REPEATS)
            children, weights = sampler.inner(simulator, t + 1, parents, _REPEATS * n, rule, rng)
            rewards = simulator.reward(t + 1, children).reshape(rule.siblings, -1)
            means = np.mean(rewards * (1 if weights is None else weights), axis=0)
            noises[i] += means.reshape(_REPEATS, n).std(axis=0).sum()
    return bool(noises[0] < math.sqrt(_GAIN) * noises[1])
