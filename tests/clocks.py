"""Fake clocks, so that no test depends on the speed of the machine."""

import itertools
import random

from stopenv.runtime import clock


class Clock:
    """It stands still, but for what a simulator spends and what `jitter` adds at each reading."""

    def __init__(self, speed=1.0, jitter=0.0):
        self.now, self.speed = 0.0, speed
        noise = random.Random(0)
        self._jitters = itertools.cycle([jitter * noise.random() ** 4 for _ in range(101)])

    def __call__(self):
        self.now += next(self._jitters)
        return self.now


def spend(seconds):
    """What a slow simulator calls in place of sleeping."""
    if isinstance(fake := clock.own_seconds, Clock):
        fake.now += seconds / fake.speed
