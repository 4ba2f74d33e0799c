"""The terms after the first: the nested series from the fitted martingale."""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from stopenv.core.budget import approval, effort
from stopenv.core.budget.chunks import is_slow
from stopenv.core.budget.effort import Sizes
from stopenv.expansion.nested.close_calls import SECONDS_PER_BATCH, CloseCalls, bands_of
from stopenv.expansion.nested.reduced import Reduced
from stopenv.harness.chunks import most_paths
from stopenv.harness.evaluator import Evaluator
from stopenv.harness.results.scores import Term
from stopenv.runtime import limits, progress
from stopenv.runtime.estimates import Z_95, Tally
from stopenv.runtime.seeds import Seed
from stopenv.runtime.states import Array
from stopenv.runtime.workers import spans

INNER = 8  # more inner samples hardly deepen a term: the martingale has taken their noise
_FEWEST, _FEWEST_UNASKED = 32, 200
_CHUNKS = 4
_PILOT_SHARE = 0.02  # of the time so far, as are the next
_SHARES = (0.1, 0.2, 0.35, 0.5)
_ASKED_SHARE = 2.0
_OTHERWISE = 0.6  # the width falls as this power of the time spent on the fit and the paths
_RESOLUTION = 20  # a term that was asked for is measured to this part of its size
_SPREAD = 0.4  # a term's deviation from path to path, as a share of the one before


class _Forecast(NamedTuple):
    gain: float
    deviation: float
    steps: float  # for each path
    batches: float  # for each chunk


def _sample(
    reduced: Reduced,
    inner: int,
    bands: Array,
    budget: int | None,
    seed: Seed,
    k: int,
    n: int,
    *names: object,
) -> tuple[Array, int, int]:
    """Of term `k` on `n` paths, with the steps and the batches that they took."""
    calls = CloseCalls(reduced, inner, bands, seed.rng("term", k, *names), budget)
    return calls.along_fresh_paths(k, n)[-1], calls.steps, calls.batches


@dataclass
class LaterTerms:
    """Sizes come from a pilot whose paths are not used again, so no choice biases a term."""

    evaluator: Evaluator
    sizes: Sizes  # of its fit
    inner: int = INNER
    tolerance: float | None = None
    deadline: float = math.inf
    _bands: Array | None = field(default=None, init=False)
    _costs: list[float] = field(default_factory=list, init=False)  # steps a path, term by term

    def __post_init__(self) -> None:
        evaluator, process = self.evaluator, self.evaluator.process
        done = replace(
            self.sizes, evaluation_paths=evaluator.paths, evaluation_inner=evaluator.inner
        )
        # The processor seconds that the plan gave to the fit and the terms so far.
        self._spent = done.seconds(process.horizon + 1, *effort.valued_costs(process))

    def add(self, terms: int | None) -> list[str]:
        """`terms` in all, or those that pay. Gives a warning if some had to be left out."""
        if terms is None:
            self._while_they_pay()
            return []
        cause = "Time ran out."
        try:
            self.up_to(terms)
        except approval.OverBudget as error:
            cause = error.need
        taken = 1 + len(self.evaluator.terms)
        return [f"The series stops after term {taken}. {cause}"] if taken < terms else []

    def _while_they_pay(self) -> None:
        """Take each term that narrows the interval more than its time would if spent otherwise."""
        with suppress(approval.OverBudget):
            while self._may_pay() and self._take_if_it_pays():
                pass

    def _may_pay(self) -> bool:
        """Without a pilot: at its usual gain, and at twice the cost of the term before."""
        first = self.evaluator.process.horizon * (self.evaluator.inner + 1)
        least = _FEWEST_UNASKED * 2 * (self._costs or [first])[-1]
        return (
            self.evaluator.process.hides_nothing
            and self.evaluator.process.graph.is_one_stop
            and time.monotonic() < self.deadline
            and least < self._steps(_SHARES[-1])
            and self._advantage(self._expected(), math.inf, _SHARES[0]) > 0
        )

    def _take_if_it_pays(self) -> bool:
        forecast = self._forecast(self._steps(_SHARES[0]))
        fewest = max(_FEWEST_UNASKED, self._for_the_tolerance(forecast))
        options = [
            (self._advantage(forecast, paths, share), paths, share)
            for share in _SHARES
            if (paths := self._affordable(forecast, share)) >= fewest
        ]
        if not options or max(options)[0] <= 0:
            return False
        _, paths, share = max(options)
        self._take(paths, self._steps(share))
        self._spent *= 1 + share
        return True

    def _steps(self, share: float) -> int:
        return int(share * self._spent / effort.step_seconds(self.evaluator.process))

    def up_to(self, terms: int, paths: int | None = None, budget: int | None = None) -> None:
        """Take `terms` in all. One over the `budget` is refused, and the earlier ones stay."""
        evaluator = self.evaluator
        for k in range(2, terms + 1):
            if time.monotonic() > self.deadline:
                return
            what = f"Term {k}"
            growth = self._costs[-1] / self._costs[-2] if len(self._costs) > 1 else 1.0
            least = int(_FEWEST * growth * (self._costs or [0])[-1])
            approval.approve(evaluator.process, least, budget, what, at_least=True)
            forecast = self._forecast(budget)
            wanted = (_RESOLUTION * forecast.deviation / forecast.gain) ** 2 if forecast.gain else 0
            usual = min(wanted, self._affordable(forecast, _ASKED_SHARE), evaluator.paths)
            if budget is not None:
                usual = min(usual, budget / forecast.steps)
            chosen = paths or int(max(usual, _FEWEST, self._for_the_tolerance(forecast)))
            approval.approve(evaluator.process, int(chosen * forecast.steps), budget, what)
            self._take(chosen, budget)

    def _advantage(self, forecast: _Forecast, paths: float, share: float) -> float:
        score = self.evaluator.scores()[0]
        assert score.upper is not None
        width, error = score.upper.interval[1] - score.value.interval[0], score.upper.stderr
        noise = Z_95 * (math.hypot(error, forecast.deviation / math.sqrt(paths)) - error)
        return forecast.gain - noise - width * (1 - (1 + share) ** -_OTHERWISE)

    def _affordable(self, forecast: _Forecast, share: float) -> int:
        overhead, process = forecast.batches * SECONDS_PER_BATCH, self.evaluator.process
        overhead *= process.workload.call_cost
        each = forecast.steps * effort.step_seconds(process) + overhead / most_paths(process)
        return min(int((share * self._spent - _CHUNKS * overhead) / each), limits.PATHS)

    def _for_the_tolerance(self, forecast: _Forecast) -> float:
        """Term `k` may add `2^-k` of the variance allowed, which leaves half to the first."""
        if self.tolerance is None:
            return 0
        return (
            2 ** (len(self.evaluator.terms) + 2)
            * min(forecast.deviation / self.tolerance, 1e9) ** 2
        )

    def _expected(self) -> _Forecast:
        """What a term is found to give on most problems, as a share of the gap that is left."""
        k, evaluator = len(self.evaluator.terms) + 2, self.evaluator
        gap, first = evaluator.scores()[0].regret, evaluator.first_gap()
        assert gap is not None
        deviation = _SPREAD ** (k - 1) * first.stderr * math.sqrt(evaluator.paths)
        return _Forecast(
            0.0 if evaluator.all_agree() else max(gap.mean, 0) / (k + 0.5), deviation, 0, 0
        )

    def _forecast(self, budget: int | None) -> _Forecast:
        """A pilot gives the cost. A few paths carry a term, so it only corrects the usual gain."""
        expected, tally, steps, size = self._expected(), Tally(), 0, 8
        seconds = effort.step_seconds(self.evaluator.process)
        while not tally.count or (steps * seconds < _PILOT_SHARE * self._spent and size <= 512):
            samples, calls, batches = self._pilot(size, budget)
            tally.add(samples)
            steps, size = steps + calls, 4 * size
        seen = tally.estimate()
        deviation = max(expected.deviation, seen.stderr * math.sqrt(tally.count))
        doubt, noise = (expected.gain / 2) ** 2, deviation**2 / tally.count
        trust = doubt / (doubt + noise) if doubt else 0.0
        gain = max(expected.gain + trust * (-seen.mean - expected.gain), 0.0)
        self._costs.append(max(steps / tally.count, 1.0))
        return _Forecast(gain, deviation, self._costs[-1], batches)

    def _pilot(self, size: int, budget: int | None) -> tuple[Array, int, int]:
        """As `_sample`. A slow simulator's is shared out."""
        process, sample = self.evaluator.process, self._sampler(budget)
        parts = spans(size, size // _CHUNKS if is_slow(process) else size)
        done = self.evaluator.workers.parallel_map(
            lambda rows: sample(rows.stop - rows.start, "pilot", size + rows.start),
            parts,
            process,
        )
        samples, calls, batches = zip(*done, strict=True)
        return np.concatenate(samples), sum(calls), max(batches)

    def _sampler(self, budget: int | None) -> Callable[..., tuple[Array, int, int]]:
        evaluator, k = self.evaluator, len(self.evaluator.terms) + 2
        assert evaluator.martingale is not None
        reduced = Reduced(evaluator.martingale, evaluator.inner)
        if self._bands is None:
            paths = min(max(evaluator.paths // 48, _FEWEST), 512)
            self._bands = bands_of(reduced, paths, evaluator.seed.rng("bands"))
        return partial(_sample, reduced, self.inner, self._bands, budget, evaluator.seed, k)

    def _take(self, paths: int, budget: int | None) -> None:
        """No one chunk may pass the `budget`."""
        evaluator, tally, steps = self.evaluator, Tally(), 0
        size = min(most_paths(evaluator.process), -(-paths // _CHUNKS))
        starts, halfway = range(0, paths, size), (time.monotonic() + self.deadline) / 2
        sample = self._sampler(budget)
        done = evaluator.workers.parallel_stream(
            lambda at: sample(min(size, paths - at), at), starts, evaluator.process
        )
        for samples, calls, _ in progress.track(
            done, f"Term {len(evaluator.terms) + 2}", len(starts)
        ):
            tally.add(samples)
            steps += calls
            if time.monotonic() > halfway and tally.count >= _FEWEST:
                break
        evaluator.terms.append(Term(tally.estimate(), tally.count, steps))
