"""Algorithms `B^k`, A and A' line by line as in the paper's EC.4, for rewards in [0, 1].

The paper's `T` is the number of dates, `horizon + 1`. Accuracies are fractions, since those deep in
the recursion are too small for floating point.
"""

import math
from collections.abc import Callable
from fractions import Fraction
from functools import cache

import numpy as np

from stopenv.core.process import Process
from stopenv.expansion.nested.recursion import COUNTED_DEPTH
from stopenv.runtime import states
from stopenv.runtime.seeds import Seed
from stopenv.runtime.states import Array, State
from stopenv.runtime.workers import Workers

_ALONE = Workers()
_BLOCK_BATCHES = 8  # the batches of states that a block of whole paths may hold


def hoeffding(epsilon: Fraction, eta: Fraction) -> int:
    """`N(epsilon, eta)`: the sample size for error `epsilon`, with probability `1 - eta`."""
    return math.ceil(Fraction(_log(2 / eta)) / (2 * epsilon**2))


def repetitions(delta: Fraction) -> int:
    """The number of trials in the median trick of Lemma EC.2."""
    return math.ceil(8 * _log(2 / delta))


def _log(value: Fraction) -> float:
    return math.log(value.numerator) - math.log(value.denominator)


def algorithm_b(
    process: Process,
    k: int,
    history: list[State],
    epsilon: Fraction,
    delta: Fraction,
    seed: Seed,
    workers: Workers = _ALONE,
) -> Array:
    """`B^k`: `Z^k_t` for each path of `history`, within `epsilon` with probability `1 - delta`."""
    if k == 1:
        return process.reward(len(history) - 1, history[-1])
    samples = hoeffding(epsilon / 4, Fraction(1, 16))
    accuracy = epsilon / 4, Fraction(1, 16 * samples * (process.horizon + 1))

    def trial(s: int) -> Array:
        here = algorithm_b(process, k - 1, history, epsilon / 2, Fraction(1, 8), seed.child(s, 0))
        return here - _mean_maximum(process, k - 1, history, samples, accuracy, seed.child(s, 1))

    return np.median(workers.map(trial, range(repetitions(delta))), axis=0)


def algorithm_a(
    process: Process, epsilon: Fraction, delta: Fraction, seed: Seed, workers: Workers
) -> Array:
    """Algorithm A (EC.4.4): the trials of each term `L_k`, shape (k, trials).

    The estimate of `OPT` is the sum of the rows' medians.
    """
    k, trials, samples, accuracy = _plan_of_a(process.horizon, epsilon, delta)

    def trial(task: tuple[int, int]) -> float:
        return float(_mean_maximum(process, task[0], [], samples, accuracy, seed.child(*task))[0])

    tasks = [(level, s) for level in range(1, k + 1) for s in range(trials)]
    return np.reshape(workers.map(trial, tasks), (k, trials))


def algorithm_a_prime(
    process: Process, history: list[State], epsilon: Fraction, seed: Seed, workers: Workers
) -> Array:
    """Algorithm A' (EC.4.5): whether each path stops at the last date of `history`."""
    k, accuracy = plan_of_a_prime(process.horizon, epsilon)
    return algorithm_b(process, k, history, *accuracy, seed, workers) >= -float(epsilon) / 2


def depth_of_a(epsilon: Fraction) -> int:
    return math.ceil(2 / epsilon)


def plan_of_a_prime(horizon: int, epsilon: Fraction) -> tuple[int, tuple[Fraction, Fraction]]:
    """The level `k` that A' estimates, and the `(epsilon, delta)` that it asks of `B^k`."""
    return math.ceil(4 / epsilon) + 1, (epsilon / 4, epsilon / (4 * (horizon + 1)))


def _plan_of_a(
    horizon: int, epsilon: Fraction, delta: Fraction
) -> tuple[int, int, int, tuple[Fraction, Fraction]]:
    """A's depth, trials, paths per trial, and the `(epsilon, delta)` that it asks of `B^k`."""
    k = depth_of_a(epsilon)
    alpha, beta = epsilon / (2 * k), delta / k
    samples = hoeffding(alpha / 2, Fraction(1, 8))
    return k, repetitions(beta), samples, (alpha / 2, Fraction(1, 8 * samples * (horizon + 1)))


def _mean_maximum(
    process: Process,
    k: int,
    history: list[State],
    samples: int,
    accuracy: tuple[Fraction, Fraction],
    seed: Seed,
) -> Array:
    """The mean of `max_j B^k(j)` over independent inner samples, or fresh paths if no history."""
    n = states.count(history[0]) if history else 1
    block = max(_BLOCK_BATCHES * process.batch_rows // (process.horizon + 1), 1)
    totals = np.zeros(n)
    for start in range(0, n * samples, block):
        rows, rng = np.arange(start, min(start + block, n * samples)) // samples, seed.rng(start)
        past = [states.take(state, rows) for state in history] or [process.initial(len(rows), rng)]
        path = past[:-1] + [state for _, state in process.walk(len(past) - 1, past[-1], rng)]
        levels = [
            algorithm_b(process, k, path[: j + 1], *accuracy, seed.child(start, j))
            for j in range(len(path))
        ]
        totals += np.bincount(rows, np.max(levels, axis=0), n)
    return totals / samples


class Count:
    """The simulator calls of the algorithms above. `oracle(t)` is those of one inner path."""

    def __init__(self, horizon: int, oracle: Callable[[int], int]) -> None:
        self._horizon, self._oracle = horizon, oracle
        self._all_dates = sum(map(oracle, range(horizon + 1)))
        self._parts = cache(self._parts_of_b)

    def b(self, k: int, t: int, epsilon: Fraction, delta: Fraction) -> int:
        fixed, inner_paths = self._parts(min(k, COUNTED_DEPTH), epsilon, delta)
        return fixed + inner_paths * self._oracle(t)

    def a(self, epsilon: Fraction, delta: Fraction) -> int:
        k, trials, samples, accuracy = _plan_of_a(self._horizon, epsilon, delta)
        levels = range(1, min(k, COUNTED_DEPTH) + 1)
        return trials * samples * sum(self._oracle(-1) + self._path(j, *accuracy) for j in levels)

    def a_prime(self, epsilon: Fraction) -> int:
        """The calls that Algorithm A' makes in an episode that runs to the horizon."""
        k, accuracy = plan_of_a_prime(self._horizon, epsilon)
        return self._path(min(k, COUNTED_DEPTH), *accuracy) - self.b(k, self._horizon, *accuracy)

    def _path(self, k: int, epsilon: Fraction, delta: Fraction) -> int:
        """The calls that `B^k` makes over all the dates of one path."""
        fixed, inner_paths = self._parts(k, epsilon, delta)
        return (self._horizon + 1) * fixed + inner_paths * self._all_dates

    def _parts_of_b(self, k: int, epsilon: Fraction, delta: Fraction) -> tuple[int, int]:
        """The calls of `B^k` that do not depend on the date, and its number of inner samples."""
        if k == 1:
            return 0, 0
        samples, trials = hoeffding(epsilon / 4, Fraction(1, 16)), repetitions(delta)
        fixed, inner_paths = self._parts(k - 1, epsilon / 2, Fraction(1, 8))
        below = self._path(k - 1, epsilon / 4, Fraction(1, 16 * samples * (self._horizon + 1)))
        return trials * (fixed + samples * below), trials * (inner_paths + samples)
