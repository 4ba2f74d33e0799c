"""A problem with running rewards in the paper's form, where `Z_t` is a stop's whole reward."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from stopenv.core.graph import Carry
from stopenv.problems.problem import Problem, Traits
from stopenv.problems.simulator import Simulator
from stopenv.runtime import states
from stopenv.runtime.states import Array, State


class Totalled(NamedTuple):
    inner: State
    past: Carry  # The running rewards and the discount from date 0 to today.


class Totals(Problem):
    """A plain `Problem` whose state also holds the running total and the discount since date 0."""

    def __init__(self, base: Simulator) -> None:
        self._base, self.horizon = base, base.horizon
        self.traits = Traits(base.name, one_at_a_time=base.traits.one_at_a_time)

    def initial(self, n: int, rng: np.random.Generator) -> Totalled:
        return Totalled(self._base.initial(n, rng), Carry.none(n))

    def advance(self, t: int, state: Totalled, rng: np.random.Generator) -> Totalled:
        past = self._past_after(t, state)
        return Totalled(self._base.consume(t, state.inner, rng), past)

    def reward(self, t: int, state: Totalled) -> Array:
        return state.past.of(self._base.reward(t, state.inner))

    def may_stop(self, t: int, state: Totalled) -> Array:
        return self._base.allowed(t, state.inner)

    def observe(self, t: int, state: Totalled) -> Array:
        return self._base.seen(t, state.inner)

    def _past_after(self, t: int, state: Totalled) -> Carry:
        return state.past.then(self._base.graph.carry(t, state.inner))


class FiniteTotals(Totals):
    """The same for a problem that lists its outcomes."""

    def starts(self) -> tuple[Any, Totalled]:
        chances, options = self._base.outcomes(0, None)
        return chances, Totalled(options, Carry.none(len(chances)))

    def transitions(self, t: int, state: Totalled) -> Sequence[tuple[Any, Totalled]]:
        past = self._past_after(t, state)
        chances, options = self._base.outcomes(t + 1, state.inner)
        rows = np.arange(chances.size).reshape(chances.shape)
        return [
            (chance, Totalled(states.take(options, own), past))
            for chance, own in zip(chances, rows, strict=True)
        ]


def in_totals(process: Simulator) -> Simulator:
    """The process whose reward is the paper's `Z_t`. Its steps also count as those of `process`."""
    if not process.graph.carries:
        return process
    totals = Simulator((FiniteTotals if process.lists_transitions else Totals)(process))
    totals.costs, totals.pace = process.plain.costs, process.pace
    return totals


def totalled(process: Simulator, history: Sequence[State]) -> Sequence[State]:
    """The states of `in_totals(process)` along a `history` of states from date 0."""
    if not process.graph.carries:
        return history
    return [Totalled(state, past) for _, state, past in process.graph.accrued(enumerate(history))]
