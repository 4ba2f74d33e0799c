"""What real episodes of an env show: which action continues, how long they last, what they draw."""

from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from stopenv.core.budget.pace import STEP, Pace
from stopenv.core.budget.sizes import FEWEST_IN_HASTE
from stopenv.core.budget.time_limit import TimeLimit
from stopenv.environments import wrappers
from stopenv.environments.ordinary.actions import is_called
from stopenv.environments.ordinary.driver import Driver, Episode, Restart, Row
from stopenv.errors import StopEnvError
from stopenv.problems.episodic import ENDED, PAID
from stopenv.runtime import clock, limits

_SECONDS = 0.4  # the time that each sample of episodes may take
_SHARE, _LENGTHS_SHARE = 0.04, 0.1  # of a time limit: for most samples, and for that of lengths
# The episodes behind any claim about them all. They meet a kind that is 3% of all, 19 times in 20.
_ENOUGH = 100
_CAUTION = 1.5  # the horizon is this many times the longest of fewer episodes
FEWEST_EPISODES = 8  # that are played to try the stops, unless a time limit cuts them short
_FEWEST_TRIALS = 6  # of an action, under a time limit
_CARRY_TRIALS = 4  # the pairs of episodes in which the first is stopped early
_TRIALS, _PAIRED = 24, 8  # the episodes that try an action, and those that compare two on one seed
_COSTED_STEPS = 16  # enough to outweigh the seeding of the first episode
_SHORT = 64  # episodes that all end by this date are taken whole
_LONGEST_CHOICE = 512  # the most dates that are examined when a horizon is chosen
_STARTS = 12  # the episodes that show whether `reset` needs a seed to vary
_UNLIKE_STARTS = 9  # it does if more than this many of the seeded ones differ from the first
_FEWEST_STEPS = 300  # an episode with no stated horizon is followed for at least this long
_LENGTHS = (4, 2_000)  # the fewest and the most episodes whose lengths are sampled
# The longest length is taken as the env's own limit if this many episodes have it, and at least one
# in this many.
_FEWEST_TIES, _EPISODES_PER_TIE = 3, 200


@dataclass(frozen=True)
class Span:
    """The horizon, or else a short one for the checks and the `most` that may be chosen later.

    Where there is no time to choose, the horizon is the `usual` date by which episodes ended.
    """

    horizon: int
    note: str | None = None
    most: int | None = None
    usual: int = 0


class Survey:
    """Plays the real env, and must be used inside `driver.real`, which gives `restart`."""

    def __init__(self, driver: Driver, restart: Restart, limit: TimeLimit) -> None:
        self._driver, self._restart, self._env = driver, restart, driver.env
        self._limit, self.step_seconds = limit, 0.0
        self._running_out: dict[int, tuple[bool, bool, bool] | None] = {}  # by date
        self.warnings: list[str] = []
        restart(0)

    def play(self, seed: int | None, waits: int, way: int = 0) -> Episode:
        return self._driver.play(self._env, self._restart(seed), waits, way)

    def find_actions(self, continue_action: Any) -> None:
        driver = self._driver
        lengths = self._try_actions()
        going = [action for action, n in zip(driver.actions, lengths, strict=True) if n > 1]
        proceed = driver.actions[int(np.argmax(lengths))]
        if len(going) > 1:  # a stop that is mostly ignored ends few episodes early
            proceed = self._longest_lasting([proceed, *(a for a in going if a != proceed)])
        if continue_action is not None:
            named = [a for a in driver.actions if is_called(a, continue_action)]
            if not named or (going and named[0] not in going):
                raise StopEnvError(
                    f"The continue action {continue_action!r} does not continue in {driver.name}. "
                    f"Its actions are {driver.actions}, of which {going} continue."
                )
            proceed = named[0]
        driver.proceed, driver.stops = proceed, [a for a in driver.actions if a != proceed]
        driver.ignored |= {driver.actions.index(a) for a in going if a != proceed}
        self._find_need_of_seeds()

    def _find_need_of_seeds(self) -> None:
        driver, seeded, unseeded = self._driver, [], []
        for _ in range(4):
            seeded.append(self.wait(0, 4, forgiving=True)[0])
            unseeded.append(self.wait(None, 4, forgiving=True)[0])
        driver.needs_seeds = seeded[1:] == seeded[:-1] and unseeded[1:] != unseeded[:-1]
        seeded, unseeded = [], []
        for seed in range(1, _STARTS + 1):
            seeded.append(self.wait(seed, 4, forgiving=True)[0])
            unseeded.append(self.wait(None, 4, forgiving=True)[0])
            if unseeded[-1] != unseeded[0]:
                return
        if sum(start != seeded[0] for start in seeded) > _UNLIKE_STARTS:
            driver.needs_seeds = driver.repeats_unseeded = True
            self.warnings.append(
                f"Without a seed, {driver.name}.reset starts the same episode every time. The "
                "results are for episodes with seeds of their own."
            )

    def find_cost(self, pace: Pace) -> None:
        """Find the seconds of a step.

        The env is timed even where timings are given, since it may count its episodes.
        """
        steps = 0

        def play() -> None:
            nonlocal steps
            steps = 0
            while steps < _COSTED_STEPS:
                steps += len(self.wait(None if steps else 0, _COSTED_STEPS // 2, True)[0])

        counted = clock.rounded(clock.counted_seconds(play) / steps)
        timed = self._driver.times.first_guess = clock.timed_seconds(play) / steps
        self.step_seconds = pace.for_examining(counted, pace.keep(STEP, timed))

    def affordable(self, steps_each: int, least: int, most: int) -> int:
        return int(np.clip(_SECONDS / (self.step_seconds * (steps_each + 1)), least, most))

    def find_span(self, given: int | None) -> Span:
        layers = self._driver.layers
        cuts = [cut for cut in map(wrappers.time_limit, layers) if cut is not None]
        own = getattr(layers[-1], "horizon", None)
        if given is None and isinstance(own, Integral) and not isinstance(own, bool):
            given = int(own)
        if given is not None:
            cuts.append(limits.whole("horizon", given, 0, 10**18))
        if cuts:
            return Span(limits.whole("horizon", min(cuts), 0, limits.HORIZON))
        return self._span_of_episodes()

    def _span_of_episodes(self) -> Span:
        """The horizon of an env that states none. Only `_ENOUGH` episodes show where all end."""
        unstated = f"{self._driver.name} states no horizon."
        most = self.within_reach(self.affordable(0, _FEWEST_STEPS, limits.HORIZON))
        lengths, failures = self._lengths(most)
        n, (longest, ties) = len(lengths), max(Counter(lengths).items())
        if failures and min(lengths) < _LONGEST_CHOICE:
            if not longest or ties < len(failures) or len(failures) < 2:
                raise failures[0]
            why = f"continuing from there raises {type(failures[0]).__name__}"
            return Span(longest, f"{unstated} It is {longest}, since {why}.")
        if _leave_the_end_open(lengths, most):
            ends = max([length for length in lengths if length < most], default=0)
            return Span(
                _SHORT, most=min(max(longest, _SHORT), _LONGEST_CHOICE), usual=max(ends, _SHORT)
            )
        if n < _ENOUGH:
            self._limit.cut_short("the sample of episodes that sets the horizon")
            horizon = min(max(int(_CAUTION * longest), _SHORT), limits.HORIZON)
            return Span(
                horizon,
                f"{unstated} The longest of {n} real episodes ended at date {longest}, but so few "
                f"may miss longer ones. The horizon is {horizon}, the results are for that "
                "horizon, and --horizon sets another.",
            )
        if ties >= max(_FEWEST_TIES, n / _EPISODES_PER_TIE) and not failures:
            longest -= self.running_out(longest - 1) == (True, False, False)
            return Span(longest, f"{unstated} Its episodes end by date {longest}, as {n:,} did.")
        if longest <= _SHORT:
            return Span(
                longest,
                f"{unstated} {n:,} real episodes all ended by date {longest}, so the policy stops "
                "there, and the results are for that horizon.",
            )
        return Span(_SHORT, most=min(longest, _LONGEST_CHOICE), usual=longest)

    def _lengths(self, most: int) -> tuple[list[int], list[Exception]]:
        """The lengths, up to `most`, of episodes that never stop, and what any of them raised."""
        lengths, failures, steps = list[int](), list[Exception](), 0
        for _ in self._limit.some(range(_LENGTHS[1]), _LENGTHS_SHARE, FEWEST_IN_HASTE):
            record = self._driver.times.timer()
            rows, failure = self.wait(None, most, forgiving=True)
            record(len(rows) - 1, bool(rows[-1][ENDED] or failure))
            lengths.append(len(rows) - 1)
            failures += [failure] if failure else []
            steps += lengths[-1]
            if len(lengths) >= self.affordable(steps // len(lengths), *_LENGTHS) and (
                len(lengths) >= _ENOUGH or _leave_the_end_open(lengths, most)
            ):
                break
        return lengths, failures

    def within_reach(self, date: int) -> int:
        """`date`, or the last before it to which any time limit lets episodes be followed."""
        return self._driver.times.longest_horizon(date, self._limit)

    def running_out(self, date: int) -> tuple[bool, bool, bool] | None:
        """Three facts about continuing at `date`, or None if there was no time to find them.

        They are whether it always ends the episode, whether it ever pays more than stopping there,
        and whether it ever pays less.
        """
        if date not in self._running_out:
            self._running_out[date] = self._find_running_out(date)
        return self._running_out[date]

    def _find_running_out(self, date: int) -> tuple[bool, bool, bool] | None:
        if self.within_reach(date) < date:
            return None
        gains, ways = [], range(len(self._driver.stops))
        for seed in self._limit.some(range(_ENOUGH), _SHARE, 1):
            rows, failure = self.wait(seed, date + 1, forgiving=True)
            if failure or not rows[-1][ENDED]:
                return False, False, False
            stops = [self.play(seed, date, w).total for w in ways if len(rows) > date + 1]
            gains.append(rows[-1][PAID] - max(stops, default=rows[-1][PAID]))
        return (True, max(gains) > 0, min(gains) < 0) if len(gains) == _ENOUGH else None

    def episodes(self, horizon: int, most: int = 300) -> list[Episode]:
        """Unseeded episodes, as a user's loop plays them, which stop at all dates in all ways."""
        n, ways = self.affordable(horizon, FEWEST_EPISODES, most), len(self._driver.stops)
        dates, played = np.random.default_rng(0).integers(horizon + 1, size=n).tolist(), []
        for i, t in self._limit.some(enumerate(dates), _SHARE, FEWEST_IN_HASTE):
            record = self._driver.times.timer()
            played.append(self.play(None, t if i % 2 else horizon, i // 2 % ways))
            if not i % 2:
                record(len(played[-1].rows) - 1, bool(played[-1].rows[-1][ENDED]))
        return played

    def count_if_all_the_same(self, real: list[Episode], horizon: int) -> int:
        """How many episodes were played, if `_ENOUGH` whole ones were all the same, or else 0.

        `real` is what `episodes` gave.
        """
        first, whole = real[0], real[:: 2 * len(self._driver.stops)]
        if any(e.rows != first.rows[: len(e.rows)] for e in real) or any(e != first for e in whole):
            return 0
        missing, more = max(_ENOUGH - len(whole), 0), 0
        for _ in self._limit.some(range(missing), _SHARE, 0):
            if self.play(None, horizon) != first:
                return 0
            more += 1
        if more < missing:
            self._limit.cut_short("the check that episodes differ")
            return 0
        return len(real) + more

    def stops_carry_over(self, horizon: int) -> bool:
        """Whether a seeded episode is seen to change when the one before it stops early."""
        for seed in range(_CARRY_TRIALS):
            self.play(seed, horizon)
            first = self.play(seed + 1, horizon)
            self.play(seed, min(seed % 2, horizon))
            if self.play(seed + 1, horizon) != first:
                return True
        return False

    def seeds_fix_episodes(self, horizon: int) -> bool:
        seeds = [0, 0, 1, 2, 1, 1, 0, 2] * (1 + self.affordable(8 * horizon, 0, 7))
        first: dict[int, Episode] = {}
        for i, seed in enumerate(seeds):
            episode = self.play(seed + 3 * (i // 8), horizon)
            if first.setdefault(seed + 3 * (i // 8), episode).rows != episode.rows:
                return False
        return True

    def ignored_stops_continue(self, horizon: int) -> bool:
        """Whether a stop that the env ignores does just what continuing does, as in a lock-out."""
        driver, ends, end = self._driver, set(), self._limit.after(_SHARE)
        for seed in range(self.affordable(horizon * len(driver.stops), 8, 4 * _TRIALS)):
            waited = self.wait(seed, horizon)[0]
            for way, action in enumerate(driver.stops):
                row, first = self._restart(seed), seed % len(waited) * (seed % 2)
                for t, expected in enumerate(waited[1:]):
                    row = driver.advance(self._env, row, action if t >= first else driver.proceed)
                    if row[ENDED]:
                        ends |= set() if expected[ENDED] else {way}
                        break
                    if row != expected:
                        return False
            if len(ends) == len(driver.stops) and end.has_passed():
                self._limit.cut_short("the check of ignored stops")
                break
        return len(ends) == len(driver.stops)

    def stops_linger(self, horizon: int) -> bool:
        """Whether some action continues, and any other settles what the episode pays.

        That tells a sale that takes a while from a switch or a replacement, after which later
        actions still matter. It chooses only the advice in a refusal.
        """
        actions, rng = self._driver.actions, np.random.default_rng(0)

        def total(seed: int, plan: list[Any]) -> float:
            row = self._restart(seed)
            for action in plan:
                row = row if row[ENDED] else self._driver.advance(self._env, row, action)
            return row[PAID]

        def settles(seed: int, proceed: Any) -> bool:
            stops = [action for action in actions if action != proceed]
            waits = int(rng.integers(min(horizon, _SHORT) + 1)) * (seed % 3 > 0)
            head = [proceed] * waits + [stops[seed % len(stops)]]
            left = horizon + 1 - len(head)
            endings = [[proceed] * left, head[-1:] * left]
            endings.append([actions[i] for i in rng.integers(len(actions), size=left)])
            return len({total(seed, head + ending) for ending in endings}) == 1

        # Where episodes have one length, their lengths did not show which action continues.
        with suppress(Exception):  # an env may refuse such plans
            return any(all(settles(seed, a) for seed in range(_TRIALS)) for a in actions)
        return False

    def _try_actions(self) -> list[float]:
        """Settles the type of the actions, and gives how long an episode lasts under each."""
        driver, refusals = self._driver, []
        for action_type in driver.action_types:
            driver.action_type = action_type
            try:
                return [self._mean_length(action) for action in driver.actions]
            except Exception as error:
                refusals.append(error)
        raise refusals[0]

    def _longest_lasting(self, actions: list[Any]) -> Any:
        """The action under which the same few episodes last longest, if every step takes it."""
        steps = [0] * len(actions)
        for seed in self._limit.some(range(_PAIRED), _SHARE, FEWEST_IN_HASTE):
            for i, action in enumerate(actions):
                self._restart(seed)
                with suppress(Exception):  # past its last date, perhaps
                    for _ in range(_SHORT):
                        steps[i] += 1
                        if self._driver.act(self._env, action)[2]:
                            break
        return actions[int(np.argmax(steps))]

    def _mean_length(self, action: Any) -> float:
        steps, trials, share = 0, 0, 2 * _SHARE / len(self._driver.actions)
        for _ in self._limit.some(range(_TRIALS), share, _FEWEST_TRIALS):
            self._restart(None)
            trials += 1
            for taken in range(1, _SHORT if not steps else 4):
                steps += 1
                try:
                    if self._driver.act(self._env, action)[2]:
                        break
                except Exception:  # past its last date, perhaps
                    if taken == 1:
                        raise
                    break
        return steps / trials

    def wait(
        self, seed: int | None, most: int, forgiving: bool = False
    ) -> tuple[list[Row], Exception | None]:
        """The rows of an episode that never stops, and what it raised if it is `forgiving`."""
        rows = [self._restart(seed)]
        try:
            with np.errstate(all="ignore"):
                while len(rows) <= most and not rows[-1][ENDED]:
                    rows.append(self._driver.advance(self._env, rows[-1]))
        except Exception as error:
            if not forgiving:
                raise
            return rows, error
        return rows, None


def _leave_the_end_open(lengths: list[int], most: int) -> bool:
    """Whether no further episode could show a date by which all end, short enough to be used."""
    longest = max(lengths)
    return longest >= most or (longest >= _LONGEST_CHOICE and lengths.count(longest) < _FEWEST_TIES)
