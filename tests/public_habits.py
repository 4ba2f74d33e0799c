# ruff: noqa: NPY002
"""Eight small stopping envs, each with the habits of one public env, and their optima.

The code and the numbers are ours; the habits, awkward ones included, are those of the repository
that each class credits. Do not tidy them. An optimum is the greatest expected undiscounted sum of
rewards for someone who sees only the observations and rewards so far. The functions that give
them read an env's constants and never run it.
"""

import itertools
import logging
import math
import random
from abc import ABC, abstractmethod
from collections import defaultdict
from dataclasses import dataclass

import gymnasium
import numpy as np
from gymnasium import spaces


class OldEnv:
    """Stands in for the base class of the old `gym`."""

    action_space = None
    observation_space = None

    @property
    def unwrapped(self):
        return self

    def close(self):
        pass


class OldDiscrete:
    """Stands in for the old `gym`'s `Discrete`."""

    shape = ()
    dtype = np.dtype(np.int64)

    def __init__(self, n):
        self.n = n
        self._rng = np.random.RandomState()

    def sample(self):
        return self._rng.randint(self.n)

    def contains(self, x):
        return isinstance(x, int | np.integer) and 0 <= x < self.n


class OldBox:
    """Stands in for the old `gym`'s `Box`."""

    dtype = np.dtype(np.float32)

    def __init__(self, low, high, shape):
        self.shape = shape
        self.low = np.full(shape, low, self.dtype)
        self.high = np.full(shape, high, self.dtype)

    def contains(self, x):
        return np.shape(x) == self.shape and bool(np.all((self.low <= x) & (x <= self.high)))


class Auditions(OldEnv):
    """After Baltsat/Secretary-Problem-with-RL: old API; own generator in `reset`, global in `step`;
    one array changed in place; 1 hires, 2 recalls the last singer; `close` prints; waiting runs
    past the stated horizon for ever (the rising fee, which makes an optimum exist, is ours)."""

    SLOTS, FEE, RECALL = 12, 0.01, 0.95

    def __init__(self):
        self.action_space = OldDiscrete(3)
        self.observation_space = OldBox(0, 1, (4,))
        self.sheet = None
        self.heard = 0
        self.seed()

    def seed(self, seed=None):
        self.np_random = np.random.RandomState(seed)
        return [seed]

    def reset(self):
        first = self.np_random.random_sample()
        self.heard = 0
        self.sheet = np.array([first, first, 0.0, 0.0])  # this mark, the last, the best past, clock
        return self.sheet.copy()

    def step(self, action):
        mark, last, best, _ = self.sheet
        self.heard += 1
        self.sheet[3] = self.heard / self.SLOTS
        if action == 0:
            self.sheet[:3] = np.random.random_sample(), mark, max(best, mark)
            outcome = -self.FEE * self.heard, False, {"note": "another singer comes on"}
        elif action == 1:
            outcome = mark, True, {"note": "hired on the spot"}
        elif action == 2:
            outcome = self.RECALL * last, True, {"note": "called back"}
        return self.sheet, *outcome  # any other action: UnboundLocalError

    def close(self):
        print("The hall is shut.")


def auditions_optimum():
    marks = (np.arange(800) + 0.5) / 800
    wait = np.full(marks.size, -np.inf)  # once the fee is 1, waiting cannot pay
    for heard in range(round(1 / Auditions.FEE), 0, -1):
        value = np.maximum(np.maximum(marks, wait), Auditions.RECALL * marks[:, None])
        wait = value.mean(axis=1) - Auditions.FEE * heard
    return float(np.maximum(marks, wait).mean())


@dataclass(frozen=True)
class Terms:
    spot: float = 52.0
    strike: float = 55.0
    rate: float = 0.07
    volatility: float = 0.3
    years: float = 0.75
    periods: int = 12

    @property
    def dt(self):
        return self.years / self.periods

    @property
    def log_move(self):
        """The mean and the deviation of one period's change in the log price."""
        return (self.rate - self.volatility**2 / 2) * self.dt, self.volatility * math.sqrt(self.dt)


class UnitPut(gymnasium.Env):
    """After Manas-Ganti/optimal-stopping-rl: Gymnasium; a stored lambda draws the whole path at
    `reset`, unless `options` brings one; float32 moneyness and years left; rewards discounted, per
    unit of strike; 1 stops, expiry pays whatever the action, and a late step pays again."""

    def __init__(self):
        self.terms = terms = Terms()
        self.draw = lambda rng: (
            terms.spot * np.exp(np.r_[0.0, rng.normal(*terms.log_move, terms.periods).cumsum()])
        )
        self.action_space = spaces.Discrete(2)
        self.observation_space = spaces.Box(np.float32([0, 0]), np.float32([np.inf, terms.years]))
        self.prices = None
        self.period = 0

    def _view(self):
        left = self.terms.years - self.period * self.terms.dt
        return np.float32([self.prices[self.period] / self.terms.strike, left])

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        given = (options or {}).get("prices")
        self.prices = self.draw(self.np_random) if given is None else np.array(given, float)
        self.period = 0
        return self._view(), {"period": 0}

    def step(self, action):
        if action != 1 and self.period < self.terms.periods:
            self.period += 1
            return self._view(), 0.0, False, False, {"period": self.period}
        gain = max(1 - float(self.prices[self.period]) / self.terms.strike, 0.0)
        reward = gain * math.exp(-self.terms.rate * self.terms.dt * self.period)
        return self._view(), reward, True, False, {"period": self.period, "paid": gain > 0}


def unit_put_optimum():
    terms = Terms()
    mean, deviation = terms.log_move
    spacing = 0.001
    grid = np.arange(-2500, 2501) * spacing
    weights = np.exp(-0.5 * ((np.arange(-600, 601) * spacing - mean) / deviation) ** 2)
    weights *= math.exp(-terms.rate * terms.dt) / weights.sum()
    value = gain = np.maximum(1 - terms.spot * np.exp(grid) / terms.strike, 0)
    for _ in range(terms.periods):
        value = np.maximum(gain, np.correlate(np.pad(value, 600, "edge"), weights, "valid"))
    return float(value[2500])


def fuel_record():
    """A fixed record of daily prices, each one tick from the last."""
    rng = random.Random(41)
    ticks = (1 if rng.random() < 0.5 else -1 for _ in range(3000))
    return list(itertools.accumulate(ticks, initial=400))


class WeeklyFuel(OldEnv):
    """After wshanmu/CP3106-RL-for-Optimal-Stopping: old API; cycles through overlapping stretches
    of one record, shuffled once; both actions are scored against the stretch's future range; the
    declared shape is wrong; 1 buys, the last day buys anyway, and the last observation is zeros."""

    DAYS, WINDOW, MARGIN, REGRET = 7, 3, 0.05, 0.3

    def __init__(self):
        self.record = fuel_record()
        self.action_space = OldDiscrete(2)
        self.observation_space = OldBox(0, np.finfo(np.float32).max, (1, self.WINDOW + 2))
        self.mondays = list(range(self.WINDOW - 1, len(self.record) - self.DAYS + 1))
        np.random.shuffle(self.mondays)
        self.served = 0
        self.reset()

    def seed(self, seed):
        np.random.seed(seed)

    def _view(self):
        today = self.monday + self.day
        recent = np.array(self.record[today + 1 - self.WINDOW : today + 1])
        rise = 1 / (1 + math.exp(self.record[self.monday - 1] - self.record[today]))
        return np.hstack([(recent - recent.min()) / np.ptp(recent), rise, 1 - self.day / self.DAYS])

    def reset(self):
        self.monday = self.mondays[self.served % len(self.mondays)]
        self.served += 1
        self.week = self.record[self.monday : self.monday + self.DAYS]
        self.day = 0
        self.bought = False
        return self._view()

    def step(self, action):
        low, high = min(self.week), max(self.week)
        dear = min(max((self.week[self.day] - low) / (high - low), self.MARGIN), 1 - self.MARGIN)
        bargain = math.log(1 / dear - 1)
        reward = -self.REGRET * bargain if action == 0 else 0
        if not self.bought and (action == 1 or self.day == self.DAYS - 1):
            reward, self.bought = bargain, True
        self.day = min(self.day + 1, self.DAYS - 1)
        view = np.zeros(self.WINDOW + 2, int) if self.bought else self._view()
        return view, reward, self.bought, {}


def weekly_fuel_optimum():
    """Exact over the record's weeks, split by the ticks and the rewards seen so far."""
    env = WeeklyFuel
    past = env.WINDOW - 1
    rows = np.lib.stride_tricks.sliding_window_view(np.array(fuel_record()), past + env.DAYS)
    ticks, weeks = np.diff(rows), rows[:, past:]
    dear = (weeks - weeks.min(axis=1, keepdims=True)) / np.ptp(weeks, axis=1, keepdims=True)
    bargains = np.log(1 / dear.clip(env.MARGIN, 1 - env.MARGIN) - 1)

    def total(members, day):
        groups = defaultdict(list)
        for i in members:
            groups[*ticks[i, : past + day], *bargains[i, :day]].append(i)
        result = 0.0
        for group in groups.values():
            buy = bargains[group, day].sum()
            wait = total(group, day + 1) - env.REGRET * buy if day < env.DAYS - 1 else -np.inf
            result += max(buy, wait)
        return result

    return float(total(range(len(rows)), 0) / len(rows))


class SignedThirteen:
    """After hartikainen/easy21: no base class, spaces or horizon; global draws; `reset` returns
    None and `observe` gives the state; `step` returns only (state, reward), the end being a string
    in an array; 1 stops, and the bank then draws; other actions than 0 and 1 raise."""

    FACES, LIMIT, BANK_STANDS, MINUS = 6, 13, 10, 0.25
    OVER = "GAME OVER"

    def __init__(self):
        self.reset()

    def _card(self):
        sign = np.random.choice(["minus", "plus"], p=[self.MINUS, 1 - self.MINUS])
        return np.random.randint(1, self.FACES + 1) * (-1 if sign == "minus" else 1)

    def _alive(self, points):
        return 1 <= points <= self.LIMIT

    def reset(self, hand=None, bank=None):
        self.hand = abs(self._card()) if hand is None else hand
        self.bank = abs(self._card()) if bank is None else bank

    def observe(self):
        if self._alive(self.hand) and self._alive(self.bank):
            return np.array([self.hand, self.bank])
        return self.OVER

    def step(self, action):
        if action not in (0, 1):
            raise ValueError(f"no such move: {action}")
        if action == 0:
            self.hand += self._card()
            return np.array(self.observe()), 0 if self._alive(self.hand) else -1
        while 1 <= self.bank < self.BANK_STANDS:
            self.bank += self._card()
        result = int(np.sign(self.hand - self.bank)) if self._alive(self.bank) else 1
        return np.array(self.OVER), result


def signed_thirteen_optimum():
    env = SignedThirteen
    points = np.arange(1, env.LIMIT + 1)
    change = points - points[:, None]
    move = np.where(change < 0, env.MINUS, 1 - env.MINUS) / env.FACES
    move *= (change != 0) & (abs(change) <= env.FACES)
    bust = 1 - move.sum(axis=1, keepdims=True)
    draws = (points < env.BANK_STANDS)[:, None]
    # Rows are the bank's points and columns the hand's.
    stand = np.linalg.solve(
        np.eye(env.LIMIT) - draws * move, np.where(draws, bust, np.sign(change))
    )
    value = stand
    for _ in range(1000):
        value = np.maximum(stand, value @ move.T - bust.T)
    return float(value[: env.FACES, : env.FACES].mean())


READY, BLUE_HUMS, RED_HUMS, CUT = ([int(i == j) for j in range(4)] for i in range(4))


class LiveWire(OldEnv):
    """After jackblandin/gym-tiger: old API; global draws; a hidden cause and no horizon; 0 and 1
    stop, 2 goes on; observations are shared one-hot lists, though declared discrete; it logs, keeps
    every action of every episode, and raises on an invalid or a late one."""

    ACCURACY, SAFE, SHOCK, PROBE = 0.72, 12, -45, -0.5

    def __init__(self):
        logging.getLogger(__name__).info("Opening the fuse box")
        self.action_space = OldDiscrete(3)
        self.observation_space = OldDiscrete(4)
        self.diary = []
        self.reset()

    def reset(self):
        self.diary.append([])
        self.live = np.random.randint(2)
        self.finished = False
        return READY

    def step(self, action):
        if self.finished:
            raise RuntimeError("a wire has been cut already")
        self.diary[-1].append(action)
        if action == 2:
            humming = self.live if np.random.random() < self.ACCURACY else 1 - self.live
            return (BLUE_HUMS, RED_HUMS)[humming], self.PROBE, False, {}
        if action not in (0, 1):
            raise ValueError("unknown action", action)
        self.finished = True
        return CUT, self.SHOCK if action == self.live else self.SAFE, True, {}


def live_wire_optimum():
    env = LiveWire
    lead = np.arange(-25, 26)  # red hums less blue hums
    red = 1 / (1 + (1 / env.ACCURACY - 1) ** lead)
    up = (red * env.ACCURACY + (1 - red) * (1 - env.ACCURACY))[1:-1]
    cut = env.SAFE + (env.SHOCK - env.SAFE) * np.minimum(red, 1 - red)
    value = cut.copy()
    for _ in range(1000):
        value[1:-1] = np.maximum(cut[1:-1], env.PROBE + up * value[2:] + (1 - up) * value[:-2])
    return float(value[25])


class NightWatch(OldEnv):
    """After Limmen/gym-optimal-intrusion-response: old API; actions, observations, rewards and
    spaces are (thief, guard) pairs; None plays a side's script; a bare int is the thief's, with a
    print; the guard's 1 stops; the onset is hidden, but shows in the rewards and in `info`."""

    HOURS, HAZARD, SENSORS, TRIP = 15, 0.12, 3, (0.15, 0.55)
    WAGE, THEFT, CATCH, FALSE_ALARM = 1, -6, 20, -4

    def __init__(self):
        self.thief_action_space = OldDiscrete(1)
        self.guard_action_space = OldDiscrete(2)
        self.thief_observation_space = OldBox(0, 1, (1,))
        self.guard_observation_space = OldBox(0, self.HOURS * self.SENSORS, (2,))
        self.reset()

    def _views(self):
        return np.array([float(self.onset is not None)]), np.array([self.hour, self.trips], float)

    def reset(self):
        self.hour = self.trips = 0
        self.onset = None
        return self._views()

    def step(self, actions):
        if isinstance(actions, int | np.integer):
            print("Two players here: pass (thief's action, guard's action).")
            actions = actions, None
        _, guard = actions
        alarm = self.trips > 5 if guard is None else int(guard) == 1
        inside = self.onset is not None
        if alarm:
            reward = self.CATCH / (1 + self.hour - self.onset) if inside else self.FALSE_ALARM
        else:
            reward = self.WAGE + self.THEFT * inside
        self.hour += 1
        if not inside and np.random.random() < self.HAZARD:
            self.onset = self.hour
        self.trips += np.random.binomial(self.SENSORS, self.TRIP[self.onset is not None])
        info = {"caught": int(alarm and inside), "best_hour": self.onset or 0}
        return self._views(), (-reward, reward), alarm or self.hour >= self.HOURS, info


def night_watch_optimum():
    """The guard's optimum. A theft shows in the reward, so only the last hour is in doubt."""
    env = NightWatch
    counts = np.arange(env.SENSORS + 1)
    ways = np.array([math.comb(env.SENSORS, k) for k in counts])
    calm, entered = (ways * p**counts * (1 - p) ** (env.SENSORS - counts) for p in env.TRIP)
    calm, entered = calm * (1 - env.HAZARD), entered * env.HAZARD
    doubt = robbed = 0.0  # the next hour's values, after a calm hour and after a first theft
    for _ in range(env.HOURS - 1):
        alarm = calm * env.FALSE_ALARM + entered * env.CATCH
        wait = calm * (env.WAGE + doubt) + entered * (env.WAGE + env.THEFT + robbed)
        doubt, robbed = np.maximum(alarm, wait).sum(), env.CATCH / 2
    return float(max(env.FALSE_ALARM, env.WAGE + doubt))


class ArchiveReview(gymnasium.Env):
    """After ReemBinHezam/RLStop: Gymnasium, but `reset(seed=0)` has no `options` and seeds nothing;
    one fixed list, padded with -1; every step pays, the stop (1) too; the first 0 of an instance's
    life does not move; the end of the list truncates; `info` gives the answer away."""

    FINDS = (9, 7, 8, 4, 5, 2, 3, 0, 2, 1, 0, 1, 0, 0)
    PER_BOX, WANTED = 20, 0.85

    def __init__(self):
        self.boxes = len(self.FINDS)
        self.action_space = spaces.Discrete(2)
        self.observation_space = spaces.Box(-1, 1, (self.boxes,), np.float32)
        self.shares = np.cumsum(self.FINDS) / sum(self.FINDS)
        self.enough = int(np.argmax(self.shares >= self.WANTED))
        self.box = 0
        self.untouched = True

    def _view(self):
        view = np.float32(self.FINDS) / self.PER_BOX
        view[self.box + 1 :] = -1
        return view

    def _info(self):
        return {
            "share": self.shares[self.box],  # a step past the list: IndexError
            "enough": self.enough,
            "terminal_observation": self._view(),
        }

    def reset(self, seed=0):
        self.box = 0
        return self._view(), self._info()

    def step(self, action):
        if action == 0:
            self.box += not self.untouched
            self.untouched = False
        excess = self.box - self.enough
        reward = -excess / (self.boxes - self.enough) if excess > 0 else self.box / self.enough
        return self._view(), reward, action == 1, self.box >= self.boxes - 1, self._info()


def archive_review_optimum():
    """Each box up to the one that suffices pays, and the stop there pays 1; the stall pays 0."""
    env = ArchiveReview
    found = itertools.accumulate(env.FINDS)
    enough = next(i for i, n in enumerate(found) if n >= env.WANTED * sum(env.FINDS))
    return (enough + 1) / 2 + 1


class _Listing(gymnasium.Env, ABC):
    def __init__(self, levels, weeks, lots, up, down):
        self.weeks, self.lots = weeks, lots
        self.np_random = np.random.default_rng()
        self.action_space = spaces.Discrete(2)
        sizes = {"level": levels, "weeks_left": weeks + 1, "lots_left": lots + 1}
        self.observation_space = spaces.Dict({k: spaces.Discrete(n) for k, n in sizes.items()})
        self.moves = up * np.eye(levels, k=1) + down * np.eye(levels, k=-1)
        self.moves += np.diag(1 - self.moves.sum(axis=1))
        self.level = self.week = self.sold = 0
        self.ledger = []

    @abstractmethod
    def _proceeds(self, action): ...

    def _view(self):
        return {
            "level": self.level,
            "weeks_left": self.weeks - self.week,
            "lots_left": self.lots - self.sold,
        }

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.level = np.random.choice(len(self.moves), p=self.moves[0])
        self.week = self.sold = 0
        self.ledger = []
        return self._view(), {"ledger": self.ledger}

    def step(self, action):
        if action not in [0, 1]:
            raise ValueError(f"expected 0 or 1, got {action}")
        reward = self._proceeds(action)
        self.ledger.append({**self._view(), "action": action, "reward": reward})
        self.week += 1
        self.sold += int(action)
        sold_out, expired = self.sold >= self.lots, self.week >= self.weeks
        if not sold_out and not expired:
            self.level = self.np_random.choice(len(self.moves), p=self.moves[self.level])
        return self._view(), reward, sold_out, expired, {"ledger": self.ledger}


class CottageSale(_Listing):
    """After SANS-Surya-o/Optimal-Stopping-Problem: Gymnasium, on an abstract base for many stops;
    dict observations index the offers; the first draw is global, the rest seeded; 1 stops; the
    deadline truncates and pays nothing, a last-week sale sets both flags; bad actions raise."""

    OFFERS = (20.0, 34.0, 45.0, 53.0, 58.0, 60.0)
    WEEKS, UP, DOWN = 16, 0.35, 0.4

    def __init__(self):
        super().__init__(len(self.OFFERS), self.WEEKS, 1, self.UP, self.DOWN)
        self.offers = np.array(self.OFFERS)

    def _proceeds(self, action):
        return self.offers[self.level] if action == 1 else 0.0


def cottage_sale_optimum():
    env = CottageSale
    value = np.zeros(len(env.OFFERS))
    for _ in range(env.WEEKS):
        edged = np.pad(value, 1, "edge")
        wait = env.UP * edged[2:] + env.DOWN * edged[:-2] + (1 - env.UP - env.DOWN) * value
        value = np.maximum(env.OFFERS, wait)
    return float((1 - env.UP) * value[0] + env.UP * value[1])


OPTIMA = {
    Auditions: auditions_optimum,
    UnitPut: unit_put_optimum,
    WeeklyFuel: weekly_fuel_optimum,
    SignedThirteen: signed_thirteen_optimum,
    LiveWire: live_wire_optimum,
    NightWatch: night_watch_optimum,
    ArchiveReview: archive_review_optimum,
    CottageSale: cottage_sale_optimum,
}
