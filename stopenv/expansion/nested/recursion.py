"""Algorithms `B^k` and A with sample sizes that one can afford (the paper's section 4.1).

It takes plain means and no medians, and a level has the same sample size wherever it occurs. The
sum of the levels' maxima along one path is then an upper bound in expectation, at any sample size.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from stopenv.core.budget import approval
from stopenv.core.process import Process
from stopenv.errors import StopEnvError
from stopenv.runtime import states
from stopenv.runtime.states import Array, State
from stopenv.sampling.importance.by_row import TRUSTING
from stopenv.sampling.importance.sampler import Sampler
from stopenv.sampling.inner import InnerGenerator

# The greatest depth of a run. Deeper counts of calls are lower bounds, since the exact number would
# take too long to compute.
COUNTED_DEPTH = 64
_INNER_POWERS = range(9, 1, -1)  # the default inner sample is 2 to one of these, or else 2
_BATCHED_LEVELS = 3  # the most levels of inner samples that count towards filling a task's batch
_TASK_ENTRIES = 2**22  # the most paths times dates in one task


@dataclass(frozen=True)
class Nested:
    """The nested estimates of `Z^k`, with `inner` inner samples at every level.

    `maxima[j]` is the running maximum of `Z^{j+1}` on each path. It travels with the path, so past
    dates are never recomputed.
    """

    process: Process
    inner: int
    sampler: Sampler = TRUSTING

    def levels(self, t: int, state: State, maxima: Array, rng: np.random.Generator) -> Array:
        """`B^k`: the estimate of `Z^k_t`, shape (n,). It updates `maxima`, shape (k, n)."""
        z = self.process.available(t, state)
        np.maximum(maxima[0], z, out=maxima[0])
        for k in range(1, len(maxima)):
            z = z - self._expected_maximum(t, state, maxima[:k], rng)
            np.maximum(maxima[k], z, out=maxima[k])
        return z

    def along_fresh_paths(
        self, depth: int, n: int, rng: np.random.Generator
    ) -> tuple[Array, Array, Array]:
        """The rewards and `Z^depth`, (dates, n), and the maxima of every level, (depth, n).

        Algorithm A's estimate of `L_k` is the mean of row `k` of the maxima.
        """
        return self.along(self.process.walk(0, self.process.initial(n, rng), rng), depth, n, rng)

    def along(
        self, path: Iterable[tuple[int, State]], depth: int, n: int, rng: np.random.Generator
    ) -> tuple[Array, Array, Array]:
        """The same as `along_fresh_paths`, on `n` given paths."""
        maxima, rewards, z = no_maxima(depth, n), [], []
        for t, state in path:
            rewards.append(self.process.available(t, state))
            z.append(self.levels(t, state, maxima, rng))
        return np.array(rewards), np.array(z), maxima

    def _expected_maximum(
        self, t: int, state: State, maxima: Array, rng: np.random.Generator
    ) -> Array:
        """`E[max_s Z^k_s | F_t]` for `k = len(maxima)`, from `inner` calls of the oracle `B`."""
        if t == self.process.horizon:
            return maxima[-1]
        result = np.empty(maxima.shape[1])
        for rows in self.process.families(len(result), self.inner):
            generator = InnerGenerator(
                rng,
                rows.stop - rows.start,
                self.inner,
                self.process.column_major,
                self.process.regular_draws,
            )
            future = states.tile(states.take(state, rows), self.inner, self.process.column_major)
            future_maxima = np.tile(maxima[:, rows], self.inner)
            for date in range(t, self.process.horizon):
                future = self.sampler.evenly(
                    self.process, date + 1, future, generator.for_next_step()
                )
                self.levels(date + 1, future, future_maxima, rng)
            result[rows] = future_maxima[-1].reshape(self.inner, -1).mean(axis=0)
        return result

    def calls(self, depth: int) -> list[int]:
        """The simulator calls that `levels` makes for one path, at each date."""
        calls = [0] * (self.process.horizon + 1)
        for _ in range(1, min(depth, COUNTED_DEPTH)):
            after = list(accumulate((1 + later for later in reversed(calls[1:])), initial=0))
            calls = [own + self.inner * rest for own, rest in zip(calls, after[::-1], strict=True)]
        return calls

    def calls_per_path(self, depth: int) -> int:
        return self.process.horizon + sum(self.calls(depth))


def approve(process: Process, calls: int, budget: int | None, depth: int) -> None:
    """Refuse a nested run that is too deep, or that needs more calls than `budget`."""
    too_deep = depth > COUNTED_DEPTH
    approval.approve(process, calls, budget, f"This nested run, of depth {depth:,},", too_deep)
    if too_deep:
        raise StopEnvError(
            f"The depth of a nested run can be at most {COUNTED_DEPTH}, and this one needs "
            f"{depth:,}. Use a smaller depth or a larger epsilon, or the fitted method."
        )


def no_maxima(depth: int, n: int) -> Array:
    return np.full((depth, n), -np.inf)


def affordable(process: Process, depth: int, calls: float, paths: int) -> Nested:
    """The largest inner sample, a power of two, with which `paths` take at most `calls`."""
    options = (Nested(process, 2**power) for power in _INNER_POWERS)
    fitting = (nested for nested in options if paths * nested.calls_per_path(depth) <= calls)
    return next(fitting, Nested(process, 2))


def chunk_paths(nested: Nested, depth: int) -> int:
    """The number of outer paths in a task: enough to fill a batch, few enough to share out."""
    rows = nested.process.batch_rows
    return max(
        1,
        min(
            rows // nested.inner ** min(depth - 1, _BATCHED_LEVELS),
            _TASK_ENTRIES // (nested.process.horizon + 1),
        ),
    )
