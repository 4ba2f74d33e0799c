"""The numpy calls that a generated env makes, answered by Python's `random` one draw at a time."""

import math
import random

import numpy as np


def _repeated(draw, size):
    return draw() if size is None else np.array([draw() for _ in range(size)])


def _student(freedom):
    return random.gauss(0, 1) / math.sqrt(random.gammavariate(freedom / 2, 2) / freedom)


def _arrivals(mean):
    count, clock = 0, random.expovariate(1)
    while clock < mean:
        count, clock = count + 1, clock + random.expovariate(1)
    return count


def _trials(p):
    count = 1
    while random.random() >= p:
        count += 1
    return count


class PythonRandom:
    def random(self, size=None):
        return _repeated(random.random, size)

    def uniform(self, size=None):
        return _repeated(lambda: random.uniform(0, 1), size)

    def normal(self, mean=0, deviation=1, size=None):
        return _repeated(lambda: random.gauss(mean, deviation), size)

    def exponential(self, size=None):
        return _repeated(lambda: random.expovariate(1), size)

    def lognormal(self, mean, deviation, size=None):
        return _repeated(lambda: random.lognormvariate(mean, deviation), size)

    def standard_t(self, freedom, size=None):
        return _repeated(lambda: _student(freedom), size)

    def pareto(self, power, size=None):
        return _repeated(lambda: random.paretovariate(power) - 1, size)

    def binomial(self, trials, p, size=None):
        return _repeated(lambda: sum(random.random() < p for _ in range(trials)), size)

    def choice(self, count, size=None):
        return _repeated(lambda: random.randrange(count), size)

    def poisson(self, mean, size=None):
        return _repeated(lambda: _arrivals(mean), size)

    def geometric(self, p, size=None):
        return _repeated(lambda: _trials(p), size)

    def shuffle(self, items):
        random.shuffle(items)

    def permutation(self, items):
        return np.array(random.sample(items, len(items)))
