"""How many later terms of the series to take, and on how many paths each.

Sizes come from a pilot whose paths are not used again, so no choice biases a term.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from stopenv.core.budget import approval, effort
from stopenv.core.budget.bracket import Bracket
from stopenv.core.budget.chunks import most_paths
from stopenv.core.budget.deadline import NEVER, Deadline
from stopenv.runtime import limits
from stopenv.runtime.estimates import Z_95, Tally

FEWEST = 32  # the fewest paths of a term that the user asked for
CHUNKS = 4  # a term's paths come in at least this many chunks
_FEWEST_UNASKED = 200  # the fewest of any other term, since a few paths make up most of its mean
_SECONDS_PER_BATCH = 3e-4  # Python's overhead for one step, whatever the number of paths

# Shares of the time that the solve has taken so far.
_PILOT_SHARE = 0.02  # for a pilot
_SHARES = (0.1, 0.2, 0.35, 0.5)  # the choices for a term that the user did not ask for
_ASKED_SHARE = 2.0  # for a term that the user asked for

_PILOTS = (8, 32, 128, 512)  # the paths of a pilot, tried in turn while its share lasts
_OTHERWISE = 0.6  # the width falls as this power of the time spent on the fit and the paths
_RESOLUTION = 20  # a term that was asked for is measured to its size divided by this
_DECAY = 0.4  # a term's standard deviation over paths, as a share of that of the term before


class _Term(NamedTuple):
    """A forecast of the next term."""

    gain: float
    deviation: float
    steps: float  # for each path
    batches: float  # for each chunk


@dataclass
class Terms:
    """Adds later terms of the series to a bracket's upper bound."""

    bracket: Bracket
    tolerance: float | None = None
    deadline: Deadline = NEVER
    _costs: list[float] = field(default_factory=list, init=False)  # steps a path, term by term

    def __post_init__(self) -> None:
        bracket, process = self.bracket, self.bracket.process
        done = replace(
            bracket.sizes, evaluation_paths=bracket.paths, evaluation_inner=bracket.inner
        )
        # The processor seconds that the plan gave to the fit and the terms so far.
        self._spent = done.seconds(process.horizon + 1, *effort.valued_costs(process))

    def add(self, terms: int | None) -> list[str]:
        """Take `terms` in all, or with None, those that pay. Warn of any that are left out."""
        if terms is None:
            with suppress(approval.OverBudget):
                while self._may_pay() and self._take_if_it_pays():
                    pass
            return []
        cause = "Time ran out."
        try:
            self.up_to(terms)
        except approval.OverBudget as error:
            cause = error.need
        taken = self.bracket.depth
        return [f"The series stops after term {taken}. {cause}"] if taken < terms else []

    def up_to(self, terms: int, paths: int | None = None, budget: int | None = None) -> None:
        """Take `terms` in all. One over the `budget` is refused, and the earlier ones stay."""
        bracket = self.bracket
        for k in range(2, terms + 1):
            if self.deadline.has_passed():
                return
            growth = self._costs[-1] / self._costs[-2] if len(self._costs) > 1 else 1.0
            least = int(FEWEST * growth * (self._costs or [0])[-1])
            approval.approve(bracket.process, least, budget, f"Term {k}", at_least=True)
            term = self._piloted(budget)
            wanted = (_RESOLUTION * term.deviation / term.gain) ** 2 if term.gain else 0
            usual = min(wanted, self._affordable(term, _ASKED_SHARE), bracket.paths)
            if budget is not None:
                usual = min(usual, budget / term.steps)
            chosen = paths or int(max(usual, FEWEST, self._for_the_tolerance(term)))
            approval.approve(bracket.process, int(chosen * term.steps), budget, f"Term {k}")
            bracket.add_term(chosen, budget, self.deadline.halfway())

    def _may_pay(self) -> bool:
        """Whether a pilot is worth it, assuming the usual gain at twice the last term's cost."""
        process = self.bracket.process
        first = process.horizon * (self.bracket.inner + 1)
        least = _FEWEST_UNASKED * 2 * (self._costs or [first])[-1]
        return (
            process.hides_nothing
            and process.has_series
            and not self.deadline.has_passed()
            and least < self._steps(_SHARES[-1])
            and self._advantage(self._usual(), math.inf, _SHARES[0]) > 0
        )

    def _take_if_it_pays(self) -> bool:
        """Add the next term if it narrows the interval more than its time otherwise would."""
        term = self._piloted(self._steps(_SHARES[0]))
        fewest = max(_FEWEST_UNASKED, self._for_the_tolerance(term))
        options = [
            (self._advantage(term, paths, share), paths, share)
            for share in _SHARES
            if (paths := self._affordable(term, share)) >= fewest
        ]
        if not options or max(options)[0] <= 0:
            return False
        _, paths, share = max(options)
        self.bracket.add_term(paths, self._steps(share), self.deadline.halfway())
        self._spent *= 1 + share
        return True

    def _steps(self, share: float) -> int:
        return int(share * self._spent / effort.step_seconds(self.bracket.process))

    def _advantage(self, term: _Term, paths: float, share: float) -> float:
        """How much more the term narrows the interval than this `share` of time otherwise would."""
        assert self.bracket.upper is not None
        error = self.bracket.upper.stderr
        noise = Z_95 * (math.hypot(error, term.deviation / math.sqrt(paths)) - error)
        return term.gain - noise - self.bracket.width() * (1 - (1 + share) ** -_OTHERWISE)

    def _affordable(self, term: _Term, share: float) -> int:
        process = self.bracket.process
        overhead = term.batches * _SECONDS_PER_BATCH * process.workload.call_cost
        each = term.steps * effort.step_seconds(process) + overhead / most_paths(process)
        return min(int((share * self._spent - CHUNKS * overhead) / each), limits.PATHS)

    def _for_the_tolerance(self, term: _Term) -> float:
        """The paths that keep term `k` to `2^-k` of the variance that the tolerance allows.

        That leaves half of the variance to the first term.
        """
        if self.tolerance is None:
            return 0
        return 2 ** (self.bracket.depth + 1) * min(term.deviation / self.tolerance, 1e9) ** 2

    def _usual(self) -> _Term:
        """A forecast of the next term from the gap that is left, as seen on most problems."""
        bracket, k = self.bracket, self.bracket.depth + 1
        deviation = _DECAY ** (k - 1) * bracket.first_gap().stderr * math.sqrt(bracket.paths)
        return _Term(
            0.0 if bracket.all_agree() else max(bracket.gap(), 0) / (k + 0.5), deviation, 0, 0
        )

    def _piloted(self, budget: int | None) -> _Term:
        """A forecast of the next term, with its cost measured by a pilot.

        A pilot is too small to tell the gain, since a few paths make up most of a term.
        """
        usual, tally, steps = self._usual(), Tally(), 0
        for size in _PILOTS:
            samples, calls, batches = self.bracket.try_term(size, budget)
            tally.add(samples)
            if (steps := steps + calls) >= self._steps(_PILOT_SHARE):
                break
        seen = tally.estimate()
        deviation = max(usual.deviation, seen.stderr * math.sqrt(tally.count))
        self._costs.append(max(steps / tally.count, 1.0))
        return _Term(usual.gain, deviation, self._costs[-1], batches)
