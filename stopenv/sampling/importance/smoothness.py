"""The trial of whether `frames` suit a problem's inner samples better than a lattice."""

import math

import numpy as np

from stopenv.core.process import Process
from stopenv.runtime import states
from stopenv.runtime.states import State
from stopenv.sampling.importance.quadrature import Quadrature
from stopenv.sampling.importance.sampler import Sampler

_FRAMED_DRAWS = range(3, 25)  # the numbers of draws in a step for which frames are tried
_TRIAL_INNER, _REPEATS = 32, 8  # the fewest inner samples of a mean, and the means of each state
_GAIN = 0.8  # frames are chosen if their variance is under this share of the lattice's


def suits_frames(
    process: Process, path: list[State], draws: int, sampler: Sampler, rng: np.random.Generator
) -> bool:
    """Whether frames find the next reward's mean with less noise. They do badly if it jumps."""
    if draws not in _FRAMED_DRAWS or process.workload.loops:
        return False
    inner_samples, n = max(_TRIAL_INNER, 4 * draws + 2), states.count(path[0])
    rules = Quadrature.even(inner_samples, draws, True), Quadrature(inner_samples)
    noises = np.zeros(2)
    for t in {process.horizon // 2, process.horizon - 1}:
        for i, rule in enumerate(rules):
            parents = states.tile(path[t], _REPEATS)
            children, weights = sampler.inner(process, t + 1, parents, _REPEATS * n, rule, rng)
            rewards = process.stakes(t + 1, children).reshape(rule.inner_samples, -1)
            means = np.mean(rewards * (1 if weights is None else weights), axis=0)
            noises[i] += means.reshape(_REPEATS, n).std(axis=0).sum()
    return bool(noises[0] < math.sqrt(_GAIN) * noises[1])
