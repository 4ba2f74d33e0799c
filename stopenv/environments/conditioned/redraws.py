"""Episodes in which each step first resamples what `reset` drew and the env has not shown.

A redraw is accepted only if the replayed episode has the same observations and rewards. That is a
Gibbs step from the true draws, so the next date has the right distribution given the past,
whichever draws are chosen. If every try fails, the draws are kept, which is valid but loosens the
bound.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

import numpy as np

from stopenv.environments.conditioned.carriers import Address, carry
from stopenv.environments.conditioned.schedule import NEVER, Schedule
from stopenv.environments.conditioned.supply import Unsupplied
from stopenv.environments.conditioned.tapes import SMALLEST, Tape, TapePlayer
from stopenv.environments.ordinary.driver import Env, Row
from stopenv.errors import NonconformingError
from stopenv.runtime.seeds import Seed
from stopenv.runtime.states import Array
from stopenv.sampling.importance import setbacks
from stopenv.sampling.rows import QUASI_RANDOM_DRAWS

Result = TypeVar("Result")

TRIES = 64  # the redraws that are tried at a step before the old draws are kept
WHOLE = (0.0, 1.0)  # the bracket of a draw about which nothing is known
_MOST_FLOATING = 2  # so many floating draws get quasi-random numbers, before the step's own
_STOP_LENGTH = 7  # the length of the tape of a stop
_AUDITED = 8  # one step in so many, and one more for each date, is confirmed by a replay
_BLOCK = 4_096  # how many plain uniform numbers are drawn at once


class Taped(NamedTuple):
    """An episode so far, with the tape that replays it. It is the handle of `Redraws`."""

    tape: Tape
    rows: tuple[Row, ...]
    env: Env  # the env at this date, or None if it cannot be copied once it runs
    # Where failed tries have shown a lone floating draw to lie. Later tries stay inside.
    bracket: tuple[float, float] = WHOLE


class Redraws:
    """A `Source` of episodes that redraws before each step.

    A replay costs a step for each date so far. If the `carriers` (the attributes that hold the
    unshown draws) are known, they are moved over from a fresh `reset` instead. That shortcut rests
    on an assumption, so some steps are replayed as well, and it is dropped if one of them differs.
    """

    def __init__(self, player: TapePlayer, schedule: Schedule, horizon: int) -> None:
        self.keeps_envs = player.copies.can_step
        self.redraws_for_stops = True  # either way is valid; this averages a random reward
        self.player, self.schedule, self.horizon = player, schedule, horizon
        self.driver = player.driver
        self.carriers: list[Address] | None = None
        self.audits_all = False
        self.failures = self._unaudited = 0
        floating, dates = np.flatnonzero(schedule.is_floating).tolist(), range(horizon + 2)
        # A lone floating draw is resampled within a bracket.
        self.lone = floating[0] if len(floating) == 1 else None
        self._unshown = [schedule.unshown(t) for t in dates]
        # The places that matter most at each date get the first draws, which are quasi-random.
        self._next = [
            [(place, bool(schedule.is_normal[place])) for place in schedule.due(t).tolist()][
                :QUASI_RANDOM_DRAWS
            ]
            + [(place, False) for place in floating[:_MOST_FLOATING]]
            for t in dates
        ]
        self._of_a_step = schedule.step_is_normal[:-1].tolist()
        hidden = np.flatnonzero(schedule.dates[:-1] == NEVER).tolist()
        self._at_a_stop = [[*schedule.due(t).tolist(), *floating, *hidden][:1] for t in dates]

    @contextmanager
    def session(self, seed: int) -> Iterator[None]:
        if any(isinstance(setback, setbacks.Unfaithful) for setback in setbacks.earlier()):
            self.carriers = None
        self._plain, self._spare = Seed(0).rng("redraws", seed), np.empty(0)
        try:
            with self.player.session(seed):
                yield
        except Unsupplied:
            raise self._unrepeatable() from None

    @property
    def has_later_draws(self) -> bool:
        """Whether a step can go more than one way."""
        return self.schedule.step_length > 1 or self.schedule.draws_ahead

    def changed(self) -> list[str]:
        return self.player.copies.changed()

    def start(self, rng: np.random.Generator) -> tuple[Taped, Row]:
        first = self._uniforms(len(self.schedule.dates)).copy()
        for place, is_normal in self._next[0]:
            first[place] = _number(rng, is_normal)
        env, row = self.player.start(first)
        return Taped(Tape(first, ()), (row,), env if self.keeps_envs else None), row

    def advance(self, taped: Taped, row: Row, rng: np.random.Generator) -> tuple[Taped, Row]:
        t = min(len(taped.rows), len(self._next) - 1)
        chosen = {place: _number(rng, is_normal) for place, is_normal in self._next[t]}
        numbers = [*(_number(rng, normal) for normal in self._of_a_step), self._uniforms(1).item()]
        first, env, bracket, row = self._branched(
            taped, chosen, lambda env: self.player.step(env, taped.rows[-1], numbers)
        )
        tape = Tape(first, (*taped.tape.steps, numbers))
        return Taped(tape, (*taped.rows, row), env if self.keeps_envs else None, bracket), row

    def pay(self, taped: Taped, action: Any, rng: np.random.Generator) -> float:
        t = min(len(taped.rows), len(self._next) - 1)
        chosen = {place: _number(rng, False) for place in self._at_a_stop[t]}
        numbers = [_number(rng, False) for _ in range(_STOP_LENGTH)]
        if self.keeps_envs and not self.redraws_for_stops:
            return self.player.stop(self.player.copy(taped.env), action, numbers)
        return self._branched(taped, chosen, lambda env: self.player.stop(env, action, numbers))[-1]

    def standing(self, taped: Taped, first: Array) -> Env | None:
        """Return the env as if `reset` had drawn `first`, or None if its history would differ."""
        if self.carriers is None or taped.env is None or not taped.tape.steps:
            return self.player.replayed(Tape(first, taped.tape.steps), taped.rows)
        fresh = self.player.start(first)[0]
        return carry(self.carriers, fresh, self.player.copy(taped.env))

    def _branched(
        self, taped: Taped, chosen: dict[int, float], act: Callable[[Env], Result]
    ) -> tuple[Array, Env, tuple[float, float], Result]:
        """Redraw, then `act`. Return the new draws, the env, the bracket and the result of `act`.

        The `chosen` numbers, which may be quasi-random, are used in the first try.
        """
        kept, (low, high), lone = taped.tape.first, taped.bracket, self.lone
        unshown = self._unshown[min(len(taped.rows), len(self._unshown)) - 1]
        for _ in range(TRIES):
            first = kept.copy()
            first[unshown] = self._uniforms(len(unshown))
            for place, number in chosen.items():
                first[place] = number
            if lone is not None:
                first[lone] = min(max(low + (high - low) * first[lone], SMALLEST), 1 - SMALLEST)
            if (env := self.standing(taped, first)) is not None:
                result = act(env)
                if self.carriers is not None:
                    self._audit(taped, first, act, result)
                return first, env, (low, high), result
            if lone is not None:  # slice sampling's shrinkage (Neal 2003)
                low, high = (first[lone], high) if first[lone] < kept[lone] else (low, first[lone])
            chosen = {}
        self.failures += 1
        if (env := self.player.replayed(taped.tape, taped.rows)) is None:
            raise self._unrepeatable()
        return kept, env, (low, high), act(env)

    def _unrepeatable(self) -> NonconformingError:
        return NonconformingError(
            f"stopenv replays episodes of {self.driver.name} to resample their futures. That "
            "worked at first, but the env has now made a random draw that stopenv cannot repeat. "
            "Take every draw from self.np_random, and do not read or set that generator's state."
        )

    def _audit(self, taped: Taped, first: Array, act: Callable[[Env], Any], result: Any) -> None:
        self._unaudited += 1
        if self._unaudited < _AUDITED + len(taped.rows) and not self.audits_all:
            return
        self._unaudited = 0
        env = self.player.replayed(Tape(first, taped.tape.steps), taped.rows)
        if env is None or act(env) != result:
            self.carriers = None
            raise setbacks.Unfaithful(
                f"A shortcut that stopenv used to resample the future of {self.driver.name} gave "
                "a wrong result, and is now turned off. Repeat this call."
            )

    def _uniforms(self, n: int) -> Array:
        if len(self._spare) < n:
            self._spare = np.maximum(self._plain.random(max(n, _BLOCK)), SMALLEST)
        taken, self._spare = self._spare[:n], self._spare[n:]
        return taken


def _number(rng: np.random.Generator, is_normal: bool) -> float:
    """Draw a number for a tape. A normal is drawn as one, so importance sampling can widen it."""
    u = math.erfc(-rng.standard_normal() / math.sqrt(2)) / 2 if is_normal else rng.random()
    return u if SMALLEST < u < 1 - SMALLEST else min(max(u, SMALLEST), 1 - SMALLEST)
