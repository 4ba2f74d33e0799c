"""Tests of whether an action renews an env, so that the future is independent of the past.

Each test plays pairs of real episodes with different pasts. From the renewal on, both get the same
random draws if the env's generators can be reached, so that even a small effect shows. Under
independence the ranks of the two futures differ by 0 on average, whatever the pasts were.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from stopenv.environments.ordinary import streams
from stopenv.environments.ordinary.driver import Row
from stopenv.environments.ordinary.survey import Survey
from stopenv.problems.episodic import ENDED, PAID
from stopenv.runtime.states import Array

_FALSE_ALARM = 1e-7  # about the chance that one test refuses an action that does renew
# The fewest and the most pairs in a test. An effect must show in about 50 of them.
_PAIRS = (96, 240)
_OLDEST, _MOST_RENEWALS = 256, 128  # the greatest age, and the most renewals, in a past
_SHORT, _LONG = 6, 96  # the dates of a future; a long one also shows a hidden change of life
_LONG_EVERY = 3  # one pair in this many has a long future
_USUAL_STEPS = 150  # the typical steps of a pair, which set how many pairs are affordable
_ROUNDING = 1e-6  # numbers that differ by less than this share of their size are equal
_SHARE = 0.04  # the share of a time limit that each test may take
_DRIFT_TRIALS, _DRIFT_STEPS = 24, 48  # the episodes that repeat one action, and their length
_OR_CONTROL = "If the dependence is intended, this is a control problem, which stopenv cannot solve"


class _Past(NamedTuple):
    """The actions between `reset` and the renewal `stop`. If that is None, there are none."""

    stop: Any
    age: int = 0  # the steps before the renewal
    renewals: int = 0  # the number of earlier renewals
    life: int = 0  # the steps before each earlier renewal


class _Trial(NamedTuple):
    state: Row  # before the renewal
    future: list[float]


class RenewalCheck:
    """Tests renewals on the real env. It must be used inside `driver.real`."""

    def __init__(self, survey: Survey, room: int, rng: np.random.Generator) -> None:
        """Keep every episode under `room` steps, at which the env's step limit may end it."""
        self._survey, self._rng = survey, rng
        self._driver, self._restart = survey.driver, survey.restart
        self._half = (room - 3) // 2  # the most steps in a past or a future, besides their renewals
        self._ends = self._pays = False  # whether any episode ended by itself, and any future paid
        self.is_thorough = True  # whether every test had time for enough pairs

    def by_drift(self) -> list[Any]:
        """Return the actions, sorted by how much repeating each one changes the env, most first."""
        driver, changes = self._driver, []
        for action in driver.actions:
            for seed in self._survey.limit.some(range(_DRIFT_TRIALS), _SHARE / 2, 2):
                rows = [self._restart(seed)]
                while len(rows) <= min(_DRIFT_STEPS, 2 * self._half) and not rows[-1][ENDED]:
                    rows.append(driver.advance(driver.env, rows[-1], action))
                shown = np.array(rows)
                shown[1:, PAID] = np.diff(shown[:, PAID])
                changes.append((action, shown[-1] - shown[1]))
        scale = np.abs([change for _, change in changes]).mean(axis=0) + 1e-300

        def drift(action: Any) -> float:
            own = [change for each, change in changes if each == action]
            return float(np.abs(np.mean(own, axis=0) / scale).sum())

        return sorted(driver.actions, key=drift, reverse=True)

    def fault(self) -> str | None:
        """Return why the driver's stops do not renew the env and what to do, or None if they do."""
        driver, self._ends, self._pays = self._driver, False, False
        first = driver.stops[0]
        for stop in driver.stops:
            if fault := self._fault_of(stop):
                return fault
            if stop != first and (what := self._between(_Past(first), _Past(stop))):
                return (
                    f"After action {stop!r}, {what} is not what it is after action {first!r}. All "
                    "renewals must start the same kind of cycle, so wrap the env to offer only one "
                    "of these actions."
                )
        if not self._pays:
            return (
                f"Nothing was ever paid after action {first!r}. If the episode merely runs on "
                "after that action, make the action end the episode."
            )
        if self._ends and (what := self._between(_Past(first), _Past(None))):
            return (
                f"Its episodes also end by themselves, and after `reset` {what} is not what it is "
                f"after action {first!r}. Make `reset` start a cycle just as that action does, or "
                "make a failure start the next cycle without ending the episode."
            )
        return None

    def _fault_of(self, stop: Any) -> str | None:
        after = f"After action {stop!r},"

        def aged() -> tuple[_Past, _Past]:
            return _Past(stop), _Past(stop, self._up_to(_OLDEST))

        def alike() -> tuple[_Past, _Past]:
            return (past := _Past(stop, self._up_to(_OLDEST))), past

        def renewed() -> tuple[_Past, _Past]:
            life = min(int(self._rng.choice([0, 1, 4])), self._half - 1)
            renewals = max(self._up_to(_MOST_RENEWALS) // (life + 1), 1)
            return _Past(stop), _Past(stop, 0, renewals, life)

        if what := self._dependence(aged):
            return (
                f"{after} {what} depends on how long the last cycle was, as it does after a "
                "partial repair or with a step counter. Make that action reset all the state, and "
                f"take any counter out of the observation. {_OR_CONTROL}."
            )
        if what := self._dependence(alike, on_the_state=True):
            return (
                f"{after} {what} depends on the state before it, as a price that carries over "
                "does. Make that action draw it afresh. If it must carry over and no action "
                "affects it, subclass stopenv.Switching with no horizon, and make the age its mode."
            )
        if what := self._dependence(renewed):
            return (
                f"{after} {what} depends on the number of earlier renewals, as it does if each "
                "replacement is worse than the last. Make that action reset all the state, and "
                f"take any count of renewals out of the observation. {_OR_CONTROL}."
            )
        return None

    def _between(self, one: _Past, other: _Past) -> str | None:
        return self._dependence(lambda: (one, other))

    def _up_to(self, most: int) -> int:
        """Draw a number of steps from 1 to `most`, uniformly on a log scale."""
        return int((min(most, self._half) + 1) ** self._rng.random())

    def _dependence(
        self, pasts: Callable[[], tuple[_Past, _Past]], on_the_state: bool = False
    ) -> str | None:
        """Name a part of the future that depends on which of two `pasts` it had, if there is one.

        With `on_the_state`, look instead for a dependence on the state before the renewal.
        """
        survey, pairs = self._survey, []
        n = survey.affordable(_USUAL_STEPS, *_PAIRS)
        for i in survey.limit.some(range(n), _SHARE, 2):
            dates = min(_SHORT if i % _LONG_EVERY else _LONG, self._half)
            draws = int(self._rng.integers(2**31))
            pairs.append([self._trial(past, dates, draws) for past in pasts()])
        if len(pairs) < _PAIRS[0]:
            survey.limit.cut_short("the check that an action renews")
            self.is_thorough = False
        futures = _rank_differences(np.array([[each.future for each in pair] for pair in pairs]))
        signs = np.ones((len(pairs), 1))
        if on_the_state:
            signs = np.sign(_rank_differences(np.array([[t.state for t in p] for p in pairs])))
        scores = np.abs(signs.T @ futures) / np.sqrt((signs**2).T @ futures**2 + 1e-300)
        is_dependent = scores.max(axis=0) > math.sqrt(2 * math.log(2 * scores.size / _FALSE_ALARM))
        return self._name_of(int(is_dependent.argmax())) if is_dependent.any() else None

    def _trial(self, past: _Past, dates: int, draws: int) -> _Trial:
        driver = self._driver
        state = row = self._lived(past)
        if past.stop is not None:
            self._reseed(draws)
            row = driver.advance(driver.env, row, past.stop)
            if row[ENDED]:  # the user's loop would now reset it
                self._ends, row = True, self._restart(draws)
        self._reseed(draws + 1)  # since the renewal itself may take more draws in some states
        rows = [[*row[:PAID], 0.0, 0.0]]
        while len(rows) <= dates and not rows[-1][ENDED]:
            rows.append(driver.advance(driver.env, rows[-1]))
        last = (
            0.0
            if rows[-1][ENDED]
            else driver.act(driver.env, driver.stops[draws % len(driver.stops)])[1]
        )
        self._ends |= bool(rows[-1][ENDED])
        self._pays |= bool(last or any(row[PAID] for row in rows))
        kept = (rows[min(t, len(rows) - 1)][:ENDED] for t in (0, 1, _SHORT, _LONG))
        return _Trial(state, [*(x for row in kept for x in row), len(rows), last])

    def _lived(self, past: _Past) -> Row:
        """Play this past, and return its last row. If it ends by itself, try a shorter one."""
        driver = self._driver
        plan = ([driver.proceed] * past.life + [past.stop]) * past.renewals
        plan += [driver.proceed] * past.age
        while True:
            row = self._restart(int(self._rng.integers(2**31)))
            for done, action in enumerate(plan):
                if (row := driver.advance(driver.env, row, action))[ENDED]:
                    self._ends, plan = True, plan[:done]
                    break
            else:
                return row

    def _reseed(self, seed: int) -> None:
        driver = self._driver
        scopes = (getattr(layer, "__dict__", {}) for layer in driver.layers)
        own = {f"{id(x)}": x for s in scopes for x in s.values() if streams.is_seedable(x)}
        streams.Streams(driver.streams.named | own).seed(seed)

    def _name_of(self, column: int) -> str:
        """Describe a column of a future, for a message."""
        driver, width = self._driver, self._driver.width or 0
        if (kept := column - 4 * (width + 1)) >= 0:
            return "the reward of the next renewal" if kept else "the time until the episode ends"
        if (index := column % (width + 1)) == width:
            return "the reward"
        is_named = driver.names is not None and len(driver.names) == width
        if is_named:
            return f"`{driver.names[index]}`"
        return f"entry {index} of the observation" if width > 1 else "the observation"


def _rank_differences(pairs: Array) -> Array:
    """Return the difference in rank within each pair, by column, from (n, 2, k) to (n, k)."""
    pairs = np.nan_to_num(pairs)
    ordered = np.sort(pairs.reshape(-1, pairs.shape[2]), axis=0)
    ranks = np.stack(
        [
            sum(np.searchsorted(column, own, side) for side in ("left", "right"))
            for column, own in zip(ordered.T, pairs.transpose(2, 0, 1), strict=True)
        ],
        axis=2,
    )
    is_tied = np.isclose(pairs[:, 0], pairs[:, 1], rtol=_ROUNDING, atol=0)
    return np.where(is_tied, 0.0, ranks[:, 0] - ranks[:, 1])
