"""What real episodes of an env show: which action continues, what they cost, what they draw."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from stopenv.core.budget.pace import STEP, Pace
from stopenv.core.budget.sizes import FEWEST_IN_HASTE
from stopenv.core.budget.time_limit import TimeLimit
from stopenv.environments.ordinary.actions import is_called
from stopenv.environments.ordinary.driver import Driver, Episode, Restart, Row
from stopenv.errors import StopEnvError
from stopenv.problems.episodic import ENDED, PAID
from stopenv.runtime import clock

_SECONDS = 0.4  # the time that each sample of episodes may take
_SHARE = 0.04  # the share of a time limit that each sample may take
# A claim about all episodes needs this many. With 95% probability they include a kind of episode
# whose probability is 3%.
ENOUGH = 100
FEWEST_EPISODES = 8  # the fewest that try the stops, unless a time limit cuts them short
_FEWEST_TRIALS = 6  # the fewest trials of an action under a time limit
_CARRY_TRIALS = 4  # the pairs of episodes in which the first is stopped early
_TRIALS, _PAIRED = 24, 8  # the episodes that try an action, and those that compare two on one seed
_COSTED_STEPS = 16  # enough to outweigh the seeding of the first episode
SHORT = 64  # if all episodes end by this date, the horizon covers them in full
_STARTS = 12  # the episodes that show whether `reset` needs a seed to vary
_UNLIKE_STARTS = 9  # it does if more than this many of the seeded ones differ from the first


class Ending(NamedTuple):
    """What happens when an episode continues at a given date."""

    always_ends: bool = False
    pays_more: bool = False  # whether continuing ever pays more than stopping at that date
    pays_less: bool = False


class Survey:
    """Experiments on the real env. It must be used inside `driver.real`, which gives `restart`."""

    def __init__(self, driver: Driver, restart: Restart, limit: TimeLimit) -> None:
        self.driver, self.restart, self._env = driver, restart, driver.env
        self.limit, self.step_seconds = limit, 0.0
        self._endings: dict[int, Ending | None] = {}  # by date
        self.warnings: list[str] = []
        restart(0)

    def play(self, seed: int | None, waits: int, way: int = 0) -> Episode:
        return self.driver.play(self._env, self.restart(seed), waits, way)

    def find_actions(self, continue_action: Any) -> None:
        """Find the action that continues, and tell the driver which stops may be ignored."""
        driver = self.driver
        lengths = self._try_actions()
        going = [action for action, n in zip(driver.actions, lengths, strict=True) if n > 1]
        proceed = driver.actions[int(np.argmax(lengths))]
        if len(going) > 1:  # a stop that is mostly ignored ends few episodes early
            proceed = self._longest_lasting([proceed, *(a for a in going if a != proceed)])
        if continue_action is not None:
            named = [a for a in driver.actions if is_called(a, continue_action)]
            if not named or (going and named[0] not in going):
                raise StopEnvError(
                    f"continue_action is {continue_action!r}, but that action does not continue "
                    f"the episode in {driver.name}. Its actions are {driver.actions}, and the "
                    f"episode goes on after {going}."
                )
            proceed = named[0]
        driver.proceed, driver.stops = proceed, [a for a in driver.actions if a != proceed]
        driver.ignored |= {driver.actions.index(a) for a in going if a != proceed}
        self._find_need_of_seeds()

    def _find_need_of_seeds(self) -> None:
        driver, seeded, unseeded = self.driver, [], []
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
                "results are for episodes that each get a different seed, so pass one to `reset` "
                "when you play the policy."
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
        timed = self.driver.times.first_guess = clock.timed_seconds(play) / steps
        self.step_seconds = pace.for_examining(counted, pace.keep(STEP, timed))

    def affordable(self, steps_each: int, least: int, most: int) -> int:
        """Return how many episodes of `steps_each` steps fit into the time of one sample."""
        return int(np.clip(_SECONDS / (self.step_seconds * (steps_each + 1)), least, most))

    def within_reach(self, date: int) -> int:
        """Return `date`, or an earlier one if the time limit allows no episodes that long."""
        return self.driver.times.longest_horizon(date, self.limit)

    def ending_at(self, date: int) -> Ending | None:
        """Return what continuing at `date` does, or None if there was no time to find out."""
        if date not in self._endings:
            self._endings[date] = self._find_ending(date)
        return self._endings[date]

    def _find_ending(self, date: int) -> Ending | None:
        if self.within_reach(date) < date:
            return None
        gains, ways = [], range(len(self.driver.stops))
        for seed in self.limit.some(range(ENOUGH), _SHARE, 1):
            rows, failure = self.wait(seed, date + 1, forgiving=True)
            if failure or not rows[-1][ENDED]:
                return Ending()
            stops = [self.play(seed, date, w).total for w in ways if len(rows) > date + 1]
            gains.append(rows[-1][PAID] - max(stops, default=rows[-1][PAID]))
        return Ending(True, max(gains) > 0, min(gains) < 0) if len(gains) == ENOUGH else None

    def episodes(self, horizon: int, most: int = 300) -> list[Episode]:
        """Play unseeded episodes. Half stop at a random date, and half at the horizon."""
        n, ways = self.affordable(horizon, FEWEST_EPISODES, most), len(self.driver.stops)
        dates, played = np.random.default_rng(0).integers(horizon + 1, size=n).tolist(), []
        for i, t in self.limit.some(enumerate(dates), _SHARE, FEWEST_IN_HASTE):
            record = self.driver.times.timer()
            played.append(self.play(None, t if i % 2 else horizon, i // 2 % ways))
            if not i % 2:
                record(len(played[-1].rows) - 1, bool(played[-1].rows[-1][ENDED]))
        return played

    def count_if_all_the_same(self, real: list[Episode], horizon: int) -> int:
        """Return the number of episodes played if `ENOUGH` whole ones were identical, or else 0.

        `real` is what `episodes` returned.
        """
        first, whole = real[0], real[:: 2 * len(self.driver.stops)]
        if any(e.rows != first.rows[: len(e.rows)] for e in real) or any(e != first for e in whole):
            return 0
        missing, more = max(ENOUGH - len(whole), 0), 0
        for _ in self.limit.some(range(missing), _SHARE, 0):
            if self.play(None, horizon) != first:
                return 0
            more += 1
        if more < missing:
            self.limit.cut_short("the check that episodes differ")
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
        driver, ends, end = self.driver, set(), self.limit.after(_SHARE)
        for seed in range(self.affordable(horizon * len(driver.stops), 8, 4 * _TRIALS)):
            waited = self.wait(seed, horizon)[0]
            for way, action in enumerate(driver.stops):
                row, first = self.restart(seed), seed % len(waited) * (seed % 2)
                for t, expected in enumerate(waited[1:]):
                    row = driver.advance(self._env, row, action if t >= first else driver.proceed)
                    if row[ENDED]:
                        ends |= set() if expected[ENDED] else {way}
                        break
                    if row != expected:
                        return False
            if len(ends) == len(driver.stops) and end.has_passed():
                self.limit.cut_short("the check of ignored stops")
                break
        return len(ends) == len(driver.stops)

    def stops_linger(self, horizon: int) -> bool:
        """Whether some action continues, and after any other no later action changes the total.

        That tells a sale that takes a while from a switch or a replacement, after which later
        actions still matter. It only chooses the advice in a refusal.
        """
        actions, rng = self.driver.actions, np.random.default_rng(0)

        def total(seed: int, plan: list[Any]) -> float:
            row = self.restart(seed)
            for action in plan:
                row = row if row[ENDED] else self.driver.advance(self._env, row, action)
            return row[PAID]

        def settles(seed: int, proceed: Any) -> bool:
            stops = [action for action in actions if action != proceed]
            waits = int(rng.integers(min(horizon, SHORT) + 1)) * (seed % 3 > 0)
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
        """Settle the type of the actions, and return the mean length of an episode under each."""
        driver, refusals = self.driver, []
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
        for seed in self.limit.some(range(_PAIRED), _SHARE, FEWEST_IN_HASTE):
            for i, action in enumerate(actions):
                self.restart(seed)
                with suppress(Exception):  # past its last date, perhaps
                    for _ in range(SHORT):
                        steps[i] += 1
                        if self.driver.act(self._env, action)[2]:
                            break
        return actions[int(np.argmax(steps))]

    def _mean_length(self, action: Any) -> float:
        steps, trials, share = 0, 0, 2 * _SHARE / len(self.driver.actions)
        for _ in self.limit.some(range(_TRIALS), share, _FEWEST_TRIALS):
            self.restart(None)
            trials += 1
            for taken in range(1, SHORT if not steps else 4):
                steps += 1
                try:
                    if self.driver.act(self._env, action)[2]:
                        break
                except Exception:  # past its last date, perhaps
                    if taken == 1:
                        raise
                    break
        return steps / trials

    def wait(
        self, seed: int | None, most: int, forgiving: bool = False
    ) -> tuple[list[Row], Exception | None]:
        """Continue up to `most` times. Return the rows and, if `forgiving`, any error raised."""
        rows = [self.restart(seed)]
        try:
            with np.errstate(all="ignore"):
                while len(rows) <= most and not rows[-1][ENDED]:
                    rows.append(self.driver.advance(self._env, rows[-1]))
        except Exception as error:
            if not forgiving:
                raise
            return rows, error
        return rows, None
