"""Ordinary envs whose steps take time: that of the fake clock, or with `sleeps` the real one's."""

import time

import numpy as np
import pandas as pd

import clocks


def feed(rng):
    """Offers from a generator that can be neither copied nor seeded."""
    while True:
        yield rng.random()


class Slow:
    def __init__(self, seconds=0.0, sleeps=False):
        self.seconds, self.sleeps = seconds, sleeps
        self.rng = np.random.default_rng(0)

    def reset(self, seed=None):
        if seed is not None:
            self.rng = np.random.default_rng(seed)
        self.t = 0
        return self.start()

    def step(self, action):
        if self.seconds:
            (time.sleep if self.sleeps else clocks.spend)(self.seconds)
        self.t += not action
        return *(self.stop() if action else self.go_on()), False, {}


class Sale(Slow):
    """Uniform offers, and a `fee` for each further one. With no `dates` it states no horizon.

    Its `kind` is copyable, hidden (a cause with mean 0 adds to the price), replayable or live.
    """

    def __init__(self, seconds=0.0, sleeps=False, kind="copyable", dates=None, fee=0.02):
        super().__init__(seconds, sleeps)
        self.kind, self.fee = kind, fee
        if dates is not None:
            self.horizon = dates
        if kind in ("replayable", "live"):
            self.feed = feed(np.random.default_rng(1))

    def draw(self):
        self.offer = next(self.feed) if self.kind == "live" else self.rng.random()
        return np.array([self.offer])

    def start(self):
        self.secret = self.rng.uniform(-0.5, 0.5) * (self.kind == "hidden")
        return self.draw()

    def go_on(self):
        return self.draw(), -self.fee, False

    def stop(self):
        return np.array([self.offer]), self.offer + self.secret, True

    def optimum(self, horizon):
        value = 0.5
        for _ in range(horizon):
            value = (1 + (value - self.fee) ** 2) / 2
        return value


class TwoLives(Slow):
    """It pays 1 a step, and its life is 8 steps, or one time in ten 60."""

    def __init__(self, seconds=0.0, sleeps=False, offset=0):
        super().__init__(seconds, sleeps)
        self.offset = offset

    def start(self):
        self.life = 60 if self.rng.random(self.offset + 1)[-1] < 0.1 else 8
        return self.t

    def go_on(self):
        return self.t, 1.0, self.t == self.life

    def stop(self):
        return self.t, 0.0, True

    def optimum(self, horizon):
        return 0.9 * min(8, horizon) + 0.1 * min(60, horizon)


class Engines(Slow):
    """It reads a frame by `.iloc`. An engine pays 1 a step for 130 to 300 steps, and then fails."""

    def __init__(self, seconds=0.0, sleeps=False):
        super().__init__(seconds, sleeps)
        lives = self.rng.integers(130, 301, 200)
        left = np.concatenate([np.arange(life, -1, -1) for life in lives])
        wear = np.exp(-left / 40)[:, None] + self.rng.normal(0, 0.05, (len(left), 3))
        self.frame = pd.DataFrame(wear, columns=["heat", "noise", "drag"]).assign(left=left)
        self.firsts = np.cumsum(lives + 1) - lives - 1

    def read(self):
        row = self.frame.iloc[self.first + self.t]
        return row[["heat", "noise", "drag"]].to_numpy(), row["left"] == 0

    def start(self):
        self.first = int(self.rng.choice(self.firsts))
        return self.read()[0]

    def go_on(self):
        sensors, has_failed = self.read()
        return sensors, -200.0 if has_failed else 1.0, has_failed

    def stop(self):
        return self.read()[0], 0.0, True
