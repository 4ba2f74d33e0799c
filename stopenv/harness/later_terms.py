"""The terms after the first: the nested series from the fitted martingale."""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from stopenv.expansion.nested.close_calls import SECONDS_PER_BATCH, CloseCalls, bands_of
from stopenv.expansion.nested.reduced import Reduced
from stopenv.harness.chunks import most_paths
from stopenv.harness.results.scores import Term
from stopenv.harness.scoreboard import Scoreboard
from stopenv.policies import budget as budgets
from stopenv.problems import effort
from stopenv.problems.effort import Sizes
from stopenv.problems.spreading import is_slow
from stopenv.runtime import limits, progress
from stopenv.runtime.estimates import Z_95, Tally
from stopenv.runtime.seeds import Seed
from stopenv.runtime.states import Array
from stopenv.runtime.workers import spans

INNER = 8  # more continuations hardly deepen a term: the martingale has taken their noise
_FEWEST, _FEWEST_UNASKED = 32, 200
_CHUNKS = 4
_SESSIONS = 10  # times a batch's cost, for an ordinary env, whose generators are set aside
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

    board: Scoreboard
    sizes: Sizes  # of its fit
    inner: int = INNER
    tolerance: float | None = None
    deadline: float = math.inf
    _bands: Array | None = field(default=None, init=False)
    _costs: list[float] = field(default_factory=list, init=False)  # steps a path, term by term

    def __post_init__(self) -> None:
        board, simulator = self.board, self.board.simulator
        done = replace(self.sizes, evaluation_paths=board.paths, evaluation_inner=board.inner)
        # The processor seconds that the plan gave to the fit and the terms so far.
        self._spent = done.seconds(simulator.horizon + 1, *effort.valued_costs(simulator))

    def add(self, terms: int | None) -> list[str]:
        """`terms` in all, or those that pay. Gives a warning if some had to be left out."""
        if terms is None:
            self._while_they_pay()
            return []
        cause = "Time ran out."
        try:
            self.up_to(terms)
        except budgets.OverBudget as error:
            cause = error.need
        taken = 1 + len(self.board.terms)
        return [f"The series stops after term {taken}. {cause}"] if taken < terms else []

    def _while_they_pay(self) -> None:
        """Take each term that narrows the interval more than its time would if spent otherwise."""
        with suppress(budgets.OverBudget):
            while self._may_pay() and self._take_if_it_pays():
                pass

    def _may_pay(self) -> bool:
        """Without a pilot: at its usual gain, and at twice the cost of the term before."""
        first = self.board.simulator.horizon * (self.board.inner + 1)
        least = _FEWEST_UNASKED * 2 * (self._costs or [first])[-1]
        return (
            self.board.simulator.upper_kind == "observed"
            and not self.board.simulator.rights.several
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
        return int(share * self._spent / effort.step_seconds(self.board.simulator))

    def up_to(self, terms: int, paths: int | None = None, budget: int | None = None) -> None:
        """Take `terms` in all. One over the `budget` is refused, and the earlier ones stay."""
        board = self.board
        for k in range(2, terms + 1):
            if time.monotonic() > self.deadline:
                return
            what = f"Term {k}"
            growth = self._costs[-1] / self._costs[-2] if len(self._costs) > 1 else 1.0
            least = int(_FEWEST * growth * (self._costs or [0])[-1])
            budgets.approve(board.simulator, least, budget, what, at_least=True)
            forecast = self._forecast(budget)
            wanted = (_RESOLUTION * forecast.deviation / forecast.gain) ** 2 if forecast.gain else 0
            usual = min(wanted, self._affordable(forecast, _ASKED_SHARE), board.paths)
            if budget is not None:
                usual = min(usual, budget / forecast.steps)
            chosen = paths or int(max(usual, _FEWEST, self._for_the_tolerance(forecast)))
            budgets.approve(board.simulator, int(chosen * forecast.steps), budget, what)
            self._take(chosen, budget)

    def _advantage(self, forecast: _Forecast, paths: float, share: float) -> float:
        score = self.board.scores()[0]
        assert score.upper is not None
        width, error = score.upper.interval[1] - score.value.interval[0], score.upper.stderr
        noise = Z_95 * (math.hypot(error, forecast.deviation / math.sqrt(paths)) - error)
        return forecast.gain - noise - width * (1 - (1 + share) ** -_OTHERWISE)

    def _affordable(self, forecast: _Forecast, share: float) -> int:
        overhead, simulator = forecast.batches * SECONDS_PER_BATCH, self.board.simulator
        overhead *= _SESSIONS if simulator.episodic else 1
        each = forecast.steps * effort.step_seconds(simulator) + overhead / most_paths(simulator)
        return min(int((share * self._spent - _CHUNKS * overhead) / each), limits.PATHS)

    def _for_the_tolerance(self, forecast: _Forecast) -> float:
        """Term `k` may add `2^-k` of the variance allowed, which leaves half to the first."""
        if self.tolerance is None:
            return 0
        return 2 ** (len(self.board.terms) + 2) * min(forecast.deviation / self.tolerance, 1e9) ** 2

    def _expected(self) -> _Forecast:
        """What a term is found to give on most problems, as a share of the gap that is left."""
        k, board = len(self.board.terms) + 2, self.board
        gap, first = board.scores()[0].regret, board.first_gap()
        assert gap is not None
        deviation = _SPREAD ** (k - 1) * first.stderr * math.sqrt(board.paths)
        return _Forecast(
            0.0 if board.all_agree() else max(gap.mean, 0) / (k + 0.5), deviation, 0, 0
        )

    def _forecast(self, budget: int | None) -> _Forecast:
        """A pilot gives the cost. A few paths carry a term, so it only corrects the usual gain."""
        expected, tally, steps, size = self._expected(), Tally(), 0, 8
        seconds = effort.step_seconds(self.board.simulator)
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
        simulator, sample = self.board.simulator, self._sampler(budget)
        parts = spans(size, size // _CHUNKS if is_slow(simulator) else size)
        done = self.board.workers.spread(
            lambda rows: sample(rows.stop - rows.start, "pilot", size + rows.start),
            parts,
            simulator,
        )
        samples, calls, batches = zip(*done, strict=True)
        return np.concatenate(samples), sum(calls), max(batches)

    def _sampler(self, budget: int | None) -> Callable[..., tuple[Array, int, int]]:
        board, k = self.board, len(self.board.terms) + 2
        assert board.martingale is not None
        reduced = Reduced(board.martingale, board.inner)
        if self._bands is None:
            paths = min(max(board.paths // 48, _FEWEST), 512)
            self._bands = bands_of(reduced, paths, board.seed.rng("bands"))
        return partial(_sample, reduced, self.inner, self._bands, budget, board.seed, k)

    def _take(self, paths: int, budget: int | None) -> None:
        """No one chunk may pass the `budget`."""
        board, tally, steps = self.board, Tally(), 0
        size = min(most_paths(board.simulator), -(-paths // _CHUNKS))
        starts, halfway = range(0, paths, size), (time.monotonic() + self.deadline) / 2
        sample = self._sampler(budget)
        done = board.workers.spread_lazily(
            lambda at: sample(min(size, paths - at), at), starts, board.simulator
        )
        for samples, calls, _ in progress.track(done, f"Term {len(board.terms) + 2}", len(starts)):
            tally.add(samples)
            steps += calls
            if time.monotonic() > halfway and tally.count >= _FEWEST:
                break
        board.terms.append(Term(tally.estimate(), tally.count, steps))
