# ruff: noqa: NPY002
"""Eight more small stopping envs, each with the habits of one public env, and their optima.

The code and the numbers are ours; the habits, awkward ones included, are those of the repository
that each class credits. Do not tidy them. An optimum is the greatest expected undiscounted sum of
rewards for someone who sees only the observations and rewards so far. The functions that give
them read an env's constants and never run it.
"""

import math
import random
from collections import defaultdict
from dataclasses import dataclass
from functools import cache

import gymnasium
import numpy as np
from gymnasium import spaces
from scipy import stats

from public_habits import OldBox, OldDiscrete, OldEnv

COCOA = {
    "market": {"today": 31, "floor": 33, "growth": 0.11, "swing": 0.26, "years": 1.5, "months": 18}
}


class _Forecaster:
    def __init__(self, settings):
        market = settings["market"]
        month = market["years"] / market["months"]
        self.today, self.months = market["today"], market["months"]
        self.trend = (market["growth"] - market["swing"] ** 2 / 2) * month
        self.jolt = market["swing"] * math.sqrt(month)

    def season(self):
        quotes = np.full(self.months + 1, float(self.today))
        for month in range(self.months):
            change = self.trend + self.jolt * np.random.standard_normal()
            quotes[month + 1] = quotes[month] * np.exp(change)
        return quotes


class CocoaFloor(gymnasium.Env):
    """After Satyam999999/American-Option-Pricing-via-Deep-Reinforcement-Learning: Gymnasium, but
    `reset` takes no seed; a helper object fills the whole path at `reset`, one global draw at a
    time; settings in nested dicts; float32 ratio and years left; no discount; 1 stops, the step
    into the last date pays at once, and a late step pays 0."""

    def __init__(self, settings=COCOA):
        self.settings = settings
        self.forecaster = _Forecaster(settings)
        self.action_space = spaces.Discrete(2)
        self.observation_space = spaces.Box(0, np.inf, (2,), np.float32)
        self.reset()

    def _view(self):
        market = self.settings["market"]
        left = market["years"] * (1 - self.month / market["months"])
        return np.float32([self.quotes[self.month] / market["floor"], left])

    def reset(self):
        self.quotes = self.forecaster.season()
        self.month, self.settled = 0, False
        return self._view(), {}

    def step(self, action):
        claim = 0
        if not self.settled:
            if action == 0:
                self.month += 1
            if action == 1 or self.month == len(self.quotes) - 1:
                claim = max(self.settings["market"]["floor"] - self.quotes[self.month], 0)
                self.settled = True
        return self._view(), claim, self.settled, False, {}


def cocoa_floor_optimum():
    market, spacing = COCOA["market"], 0.0005
    month = market["years"] / market["months"]
    trend = (market["growth"] - market["swing"] ** 2 / 2) * month
    weights = stats.norm.pdf(np.arange(-1200, 1201) * spacing, trend, market["swing"] * month**0.5)
    weights /= weights.sum()
    quotes = market["today"] * np.exp(np.arange(-5000, 5001) * spacing)
    value = claim = np.maximum(market["floor"] - quotes, 0)
    for _ in range(market["months"]):
        value = np.maximum(claim, np.correlate(np.pad(value, 1200, "edge"), weights, "valid"))
    return float(value[5000])


class WhiskyCask(OldEnv):
    """After hannese/gym-SafeRL: old API; `reset` picks one of three hidden models; global draws,
    though `seed` makes a generator; each step draws for a slip of the hand whose chance is 0; the
    state is a list, and a stop shows the shared first one; waiting pays; a capped price; 1 stops;
    `info` is the model's number. Its slips in `reset` and `info`, which raise, are mended."""

    RISE, FALL, CHANCES = 1.6, 0.7, (0.2, 0.45, 0.7)
    YEARS, CAP, KEPT, TOURS = 12, 9.0, 0.96, 0.06

    def __init__(self):
        self.slip = 0.0
        self.new = [2, 0]
        self.action_space = OldDiscrete(2)
        self.observation_space = OldBox(0, self.CAP, (1,)), OldDiscrete(1)
        self.seed()
        self.reset()

    def seed(self, seed=None):
        self.np_random = np.random.RandomState(seed)
        return [seed]

    def reset(self):
        self.fashion = np.random.choice([0, 1, 2])
        self.chance = self.CHANCES[self.fashion]
        self.cask = self.new
        return self.cask

    def step(self, action):
        assert self.action_space.contains(action)
        sells = bool(action) != (np.random.rand() < self.slip)
        worth, age = self.cask
        if sells or age >= self.YEARS:
            self.cask = self.new
            return self.cask, worth, True, self.fashion
        change = np.random.choice([self.RISE, self.FALL], p=[self.chance, 1 - self.chance])
        self.cask = [self.KEPT * min(change * worth, self.CAP), age + 1]
        return self.cask, self.TOURS, False, self.fashion


def whisky_cask_optimum():
    """Each price shows whether it rose, and the number of rises gives the posterior."""
    env, chances = WhiskyCask, np.array(WhiskyCask.CHANCES)

    @cache
    def value(worth, age, rises):
        if age == env.YEARS:
            return worth
        belief = chances**rises * (1 - chances) ** (age - rises)
        up = belief @ chances / belief.sum()
        risen = value(env.KEPT * min(env.RISE * worth, env.CAP), age + 1, rises + 1)
        fallen = value(env.KEPT * env.FALL * worth, age + 1, rises)
        return max(worth, env.TOURS + up * risen + (1 - up) * fallen)

    return float(value(2, 0, 0))


class FlatHunt(OldEnv):
    """After imandr/RLpy: old API; spaces on the class; `reset` lists all the values with Python's
    `random` and notes their extremes, and each step pops one; shown are a flag for the last two,
    the share left and the place in the range so far, which is 0 for the first; only the very best
    wins; 1 stops, running out loses, and the last step is kept for `render`."""

    FLATS, DREAM, REGRET = 14, 16.5, -4.0
    action_space = OldDiscrete(2)
    observation_space = OldBox(0, 50, (3,))

    def reset(self):
        self.unseen = [random.random() for _ in range(self.FLATS)]
        self.extremes = min(self.unseen), max(self.unseen)
        self.worst = self.best = self.flat = self.unseen.pop()
        self.last_step = None
        return self._view()

    def _view(self):
        left, above = len(self.unseen), self.flat - self.worst
        place = above / (self.best - self.worst) if above else 0.0
        return np.array([float(left < 2), left / self.FLATS, place])

    def step(self, action):
        over = action == 1 or not self.unseen
        won = action == 1 and self.flat == self.extremes[1]
        reward = self.DREAM if won else self.REGRET if over else 0.0
        self.last_step = [self.flat, action, reward, over]
        if not over:
            self.flat = self.unseen.pop()
            self.worst, self.best = min(self.worst, self.flat), max(self.best, self.flat)
        return self._view(), reward, over, {}

    def render(self):
        print(self.last_step or f"A new search, between {self.extremes}")


def flat_hunt_optimum():
    """The places of uniform values in their range are independent of that range, so only the
    records tell anything, as in the classical secretary problem."""
    env, wins = FlatHunt, 0.0
    for seen in range(env.FLATS, 0, -1):
        wins += max(seen / env.FLATS - wins, 0) / seen
    return env.REGRET + (env.DREAM - env.REGRET) * wins


class SockDrawer(OldEnv):
    """After daniil-shlenskii/RL-2025: old API, with three values from `step`; a list shuffled by
    `np.random` at `reset`, and sliced at each step; one integer codes both counts; 0 and 1 stop by
    naming the next one, and 2 goes on; the episode ends with nothing half way through the list."""

    EACH, STAKE = 11, 5.0

    def __init__(self):
        self.action_space = OldDiscrete(3)
        self.observation_space = OldDiscrete((self.EACH + 1) ** 2)
        self.reset()

    def reset(self):
        self.drawer = [0, 1] * self.EACH
        np.random.shuffle(self.drawer)
        self.pulled, self.code = 0, self.EACH * (self.EACH + 2)
        return self.code

    def step(self, action):
        sock, self.drawer = self.drawer[0], self.drawer[1:]
        self.pulled += 1
        self.code -= self.EACH + 1 if sock else 1
        if action == 2:
            return self.code, 0, self.pulled == self.EACH
        return self.code, self.STAKE if action == sock else -self.STAKE, True


def sock_drawer_optimum():
    @cache
    def value(plain, striped):
        left = plain + striped
        if left == SockDrawer.EACH:
            return 0.0
        wait = plain * value(plain - 1, striped) + striped * value(plain, striped - 1)
        return max(SockDrawer.STAKE * abs(plain - striped), wait) / left

    return value(SockDrawer.EACH, SockDrawer.EACH)


@dataclass
class Plumbing:
    """The tables of a pipe that is sound (0), leaking (1) or out of use (2)."""

    crack: float = 0.09
    retire: float = 0.04
    supply: float = 1.5
    flood: float = -11.0
    repair: float = 14.0
    needless: float = -7.0

    def __post_init__(self):
        stay = 1 - self.retire
        running = [[stay, 0, self.retire], [0, stay, self.retire], [0, 0, 1]]
        cracking = [[0, stay, self.retire], *running[1:]]
        self.moves = np.array([[running, cracking], [[[0, 0, 1]] * 3] * 2])
        self.cracks = np.array([[1 - self.crack, self.crack], [1, 0], [1, 0]])
        self.pay = np.array(
            [[self.supply, self.supply + self.flood, 0], [self.needless, self.repair, 0]]
        )
        drips = [stats.betabinom.pmf(range(7), 6, *shape) for shape in ((0.8, 4), (2, 1.1))]
        self.drips = np.array([*drips, np.eye(7)[-1]])


class _Pipe:
    def __init__(self):
        self.renew()

    def renew(self):
        self.belief = np.array([1, 0, 0])
        self.condition = np.random.choice(np.arange(3), p=self.belief)
        self.calls = 1

    def view(self):
        return np.array([self.calls, self.belief[1]])


class LeakingPipe(OldEnv):
    """After Limmen/optimal_stopping_pomdp: old API; tables in a settings object, and the state in
    another; three global `choice` calls a step; it shows the stops left and its own filtered
    belief, which ignores that the rewards give the change away; the signal and the hidden state
    are in `info`; 1 stops; it ends at random, with no horizon; `reset` takes an unused flag."""

    def __init__(self, tables=None):
        self.tables = tables or Plumbing()
        self.pipe = _Pipe()
        self.action_space = OldDiscrete(2)
        self.observation_space = OldBox(0, 1, (2,))
        self.reset()

    def reset(self, gently=False):
        self.pipe.renew()
        return self.pipe.view()

    def step(self, action):
        tables, pipe = self.tables, self.pipe
        cracks = np.random.choice(np.arange(2), p=tables.cracks[pipe.condition])
        reward = tables.pay[action][pipe.condition]
        onward = list(tables.moves[action][cracks][pipe.condition])
        pipe.condition = np.random.choice(np.arange(3), p=onward)
        over, drips = bool(pipe.condition == 2), 6
        if not over:
            drips = np.random.choice(np.arange(7), p=list(tables.drips[pipe.condition]))
            ahead = np.einsum("s,sc,cst->t", pipe.belief, tables.cracks, tables.moves[action])
            weights = ahead * tables.drips[:, drips]
            pipe.belief = weights / weights.sum()
        pipe.calls -= action
        return pipe.view(), reward, over, {"condition": pipe.condition, "drips": drips}


def leaking_pipe_optimum():
    """A flood shows in the reward, so only the last step is in doubt, and two successive beliefs
    give its signal."""
    tables = Plumbing()
    stay = 1 - tables.retire
    sound, leaking = tables.drips[0] * (1 - tables.crack), tables.drips[1] * tables.crack
    call = sound * tables.needless + leaking * tables.repair
    too_late = tables.supply + tables.flood + stay * tables.repair
    wait = 0.0  # the value of going on with a pipe that is sound
    for _ in range(1000):
        wait = tables.supply + stay * np.maximum(call, sound * wait + leaking * too_late).sum()
    return float(max(tables.needless, wait))


def bird_songs():
    """A fixed table of songs, each of nine notes from 1 to 3, and the species that sang each."""
    rng = random.Random(17)
    species = [1 + (rng.random() < 0.45) for _ in range(400)]
    highs = {1: np.linspace(0.45, 0.2, 9), 2: np.linspace(0.55, 0.8, 9)}
    songs = [[1 + (rng.random() < p) + (rng.random() < p) for p in highs[s]] for s in species]
    return np.array(songs, float)[:, :, None], species


class BirdSong:
    """After luxusg1/EarlyClassificationTimeSeries: no base class; a labelled row of a fixed table,
    picked by `random.randint` and shown as a column padded with zeros; `reset` returns (state,
    done) and `step` three values; 0 waits at a rising fee, and 1 and 2 name a class; the reward is
    an attribute, so waiting past the end repeats the last fee for ever. There the training loop
    picks the row, reads the padded series and knows the actions; here the env does."""

    FEE, POWER = 0.04, 0.4

    def __init__(self):
        self.songs, self.species = bird_songs()
        self.action_space = OldDiscrete(3)
        self.reward = 0
        self.reset()

    def _view(self):
        notes = self.clip["notes"]
        return np.vstack([notes[: self.heard], np.zeros((len(notes) - self.heard, 1))])

    def reset(self):
        row = random.randint(0, len(self.songs) - 1)
        self.clip = {"notes": self.songs[row], "species": self.species[row]}
        self.heard, self.named = 1, False
        return self._view(), self.named

    def step(self, action):
        if self.named:
            pass
        elif action in (1, 2):
            self.reward, self.named = 1 if action == self.clip["species"] else -1, True
        elif self.heard < len(self.clip["notes"]):
            self.reward = -self.FEE * self.heard**self.POWER
            self.heard += 1
        return self._view(), self.reward, self.named


def bird_song_optimum():
    """Exact over the table's rows, split by the notes heard so far."""
    songs, species = bird_songs()

    def total(members, heard):
        groups = defaultdict(list)
        for i in members:
            groups[songs[i, heard - 1, 0]].append(i)
        result = 0.0
        for group in groups.values():
            name = abs(sum(1 if species[i] == 1 else -1 for i in group))
            fees = len(group) * BirdSong.FEE * heard**BirdSong.POWER
            wait = total(group, heard + 1) - fees if heard < songs.shape[1] else -np.inf
            result += max(name, wait)
        return result

    return total(range(len(songs)), 1) / len(songs)


class MillBearing(OldEnv):
    """After mashuaigood/gym-cmapss: old API; one fixed record of sensors from new to failure, and
    no draws; `reset` returns None and nothing else gives the first state; `step` resets the env
    itself when it ends; `info` is None; the declared shape is wrong; each shift pays, and 1 stops,
    which pays only on the brink of failure."""

    SHIFTS, SENSORS, OUTPUT = 37, 5, 8

    def __init__(self):
        wear = np.linspace(0, 1, self.SHIFTS)[:, None] ** np.arange(1, self.SENSORS + 1)
        self.readings = 0.8 * wear + 0.2 * np.random.RandomState(3).rand(*wear.shape)
        self.reward_range = (-self.OUTPUT, self.OUTPUT)
        self.action_space = OldDiscrete(2)
        self.observation_space = OldBox(0, 1, (self.SENSORS, 1))
        self.shift = 0

    def reset(self):
        self.shift = 0

    def step(self, action):
        self.shift += 1
        reading, seizes = self.readings[self.shift], self.shift == len(self.readings) - 1
        if action == 0 and not seizes:
            return reading, self.OUTPUT, False, None
        self.reset()
        return reading, -self.OUTPUT if action == 0 else self.OUTPUT * seizes, True, None


def mill_bearing_optimum():
    """Every step pays if the bearing is changed in the very one in which it would seize."""
    return float(MillBearing.OUTPUT * (MillBearing.SHIFTS - 1))


class LoadedSpinner(OldEnv):
    """After susumuota/gym-modeestimation: old API; global draws, which `seed` seeds; `reset` draws
    a hidden mode and keeps its table of chances; it shows only the last sample, in a space declared
    with one value; each action but the last names a mode; a right guess pays less with time, and
    the deadline costs as much as a wrong one, whatever the action; `info` is a string."""

    SECTORS, SPINS, STRAY = 4, 16, 0.48

    def __init__(self):
        self.action_space = OldDiscrete(self.SECTORS + 1)
        self.observation_space = OldDiscrete(1)
        self.reward_range = (-self.SPINS, self.SPINS)
        self.reset()

    def seed(self, seed=None):
        np.random.seed(seed)
        return [seed]

    def _spin(self):
        return np.random.choice(self.SECTORS, p=self.chances)

    def reset(self):
        self.heavy, self.spun = np.random.randint(self.SECTORS), 0
        self.chances = np.full(self.SECTORS, self.STRAY / (self.SECTORS - 1))
        self.chances[self.heavy] = 1 - self.STRAY
        return self._spin()

    def step(self, action):
        prize = self.SPINS - self.spun
        self.spun += 1
        sector = self._spin()
        if self.spun >= self.SPINS:
            return sector, -self.SPINS, True, "too late"
        if action == self.SECTORS:
            return sector, 0, False, "still watching"
        if action == self.heavy:
            return sector, prize, True, "found it"
        return sector, -self.SPINS, True, "not that one"


def loaded_spinner_optimum():
    """The sorted counts of the sectors are all that matters."""
    env = LoadedSpinner
    hit, miss = 1 - env.STRAY, env.STRAY / (env.SECTORS - 1)

    @cache
    def value(counts):
        spun = sum(counts) - 1
        if spun == env.SPINS - 1:
            return -env.SPINS
        belief = (hit / miss) ** np.array(counts)
        belief /= belief.sum()
        guess = belief.max() * (2 * env.SPINS - spun) - env.SPINS
        later = [value(tuple(sorted(counts + one))) for one in np.eye(env.SECTORS, dtype=int)]
        return max(guess, (miss + (hit - miss) * belief) @ later)

    return float(value((0,) * (env.SECTORS - 1) + (1,)))


OPTIMA = {
    CocoaFloor: cocoa_floor_optimum,
    WhiskyCask: whisky_cask_optimum,
    FlatHunt: flat_hunt_optimum,
    SockDrawer: sock_drawer_optimum,
    LeakingPipe: leaking_pipe_optimum,
    BirdSong: bird_song_optimum,
    MillBearing: mill_bearing_optimum,
    LoadedSpinner: loaded_spinner_optimum,
}
