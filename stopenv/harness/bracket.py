"""The bracket of one fit: its policy gives the lower bound, and its martingale the upper one."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Self

import numpy as np

from stopenv.core.budget.chunks import is_slow, most_paths
from stopenv.core.budget.deadline import Deadline
from stopenv.core.budget.sizes import Sizes
from stopenv.core.budget.terms import CHUNKS, FEWEST
from stopenv.expansion.fitted.noise import noises
from stopenv.expansion.nested.close_calls import CloseCalls, bands_of
from stopenv.expansion.nested.reduced import Reduced
from stopenv.harness.evaluator import Evaluator
from stopenv.harness.outliers import has_outliers
from stopenv.harness.results.scores import Term
from stopenv.runtime import progress
from stopenv.runtime.estimates import Estimate, Tally
from stopenv.runtime.seeds import Seed
from stopenv.runtime.states import Array
from stopenv.runtime.workers import spans

TERM_INNER = 8  # the inner samples of a later term; the martingale leaves them little noise
_NOISE_DATES = 2  # the dates, besides the last, at which the inner samples' noise is measured
# A band is a standard deviation, so one path in `_BAND_SHARE` estimates it well enough.
_BAND_SHARE, _MOST_BAND_PATHS = 48, 512


class FittedBracket(Evaluator):
    """An evaluator of the fitted policy, with the methods of the budget's `Bracket` protocol."""

    sizes: Sizes
    planned_paths: int
    term_inner = TERM_INNER

    @property
    def lower(self) -> Estimate:
        return self.scores()[0].value

    @property
    def upper(self) -> Estimate | None:
        return self.scores()[0].upper

    @property
    def depth(self) -> int:
        return 1 + len(self.terms)

    def stderr(self) -> float:
        return max(self.lower.stderr, (self.upper or self.lower).stderr)

    def gap(self) -> float:
        regret = self.scores()[0].regret
        return regret.mean if regret else 0.0

    def width(self) -> float:
        return (self.upper.interval[1] if self.upper else math.inf) - self.lower.interval[0]

    def may_have_missed(self, paths: int) -> bool:
        seed = Seed(self.seed.root).child("outliers")
        return bool(self.warnings()) or has_outliers(self.process.plain, paths, seed, self.workers)

    def rescored(self, inner: int, last: int, names: Sequence[object]) -> Self:
        martingale = self.martingale and self.martingale.with_last(last)
        seed = Seed(self.seed.root).child(*names)
        scoring = martingale, inner, seed, self.workers, self.adds_episodes, self.measures
        other = type(self)(self.agents, self.process, self.sampling, *scoring)
        other.sizes, other.planned_paths = self.sizes, self.planned_paths
        return other

    def noises(self, inners: Sequence[int], paths: int) -> Array:
        if self.martingale is None or not self.process.horizon:
            return np.zeros((len(inners), 2))
        features, seed = self.martingale.features, self.seed.child("noise")
        by_date = noises(features, inners, paths, _NOISE_DATES, seed, self.workers)
        # A path counts only until it stops.
        by_date *= self.scores()[0].stopping_date.mean / self.process.horizon
        return np.column_stack([by_date[:, :-1].sum(axis=1), by_date[:, -1]])

    def try_term(self, paths: int, budget: int | None) -> tuple[Array, int, int]:
        sample = self._term_sampler(budget)
        parts = spans(paths, paths // CHUNKS if is_slow(self.process) else paths)
        done = self.workers.parallel_map(
            lambda rows: sample(rows.stop - rows.start, "pilot", paths + rows.start),
            parts,
            self.process,
        )
        samples, calls, batches = zip(*done, strict=True)
        return np.concatenate(samples), sum(calls), max(batches)

    def add_term(self, paths: int, budget: int | None, deadline: Deadline) -> None:
        sample, tally, steps = self._term_sampler(budget), Tally(), 0
        size = min(most_paths(self.process), -(-paths // CHUNKS))
        starts = range(0, paths, size)
        done = self.workers.parallel_stream(
            lambda at: sample(min(size, paths - at), at), starts, self.process
        )
        for samples, calls, _ in progress.track(done, f"Term {self.depth + 1}", len(starts)):
            tally.add(samples)
            steps += calls
            if deadline.has_passed() and tally.count >= FEWEST:
                break
        self.terms.append(Term(tally.estimate(), tally.count, steps))

    @cached_property
    def _reduced(self) -> tuple[Reduced, Array]:
        """The problem `Z - M`, and the bands within which a later term looks ahead."""
        assert self.martingale is not None
        reduced = Reduced(self.martingale, self.inner)
        paths = min(max(self.paths // _BAND_SHARE, FEWEST), _MOST_BAND_PATHS)
        return reduced, bands_of(reduced, paths, self.seed.rng("bands"))

    def _term_sampler(self, budget: int | None) -> Callable[..., tuple[Array, int, int]]:
        return partial(_sample, *self._reduced, self.term_inner, budget, self.seed, self.depth + 1)


def _sample(
    reduced: Reduced,
    bands: Array,
    inner: int,
    budget: int | None,
    seed: Seed,
    k: int,
    n: int,
    *names: object,
) -> tuple[Array, int, int]:
    """Sample term `k` on `n` paths. Also return the simulator steps and batches that it took."""
    calls = CloseCalls(reduced, inner, bands, seed.rng("term", k, *names), budget)
    return calls.along_fresh_paths(k, n)[-1], calls.steps, calls.batches
