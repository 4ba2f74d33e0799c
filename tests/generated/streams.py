# ruff: noqa: NPY002
"""Where an ordinary env gets its random numbers. Each source is a base class with a `generator`."""

import random

import gymnasium
import numpy as np

from generated.module_stream import ModuleStream, seed_module
from generated.python_random import PythonRandom


class _Gymnasiums(gymnasium.Env):
    def generator(self):
        return self.np_random


class _Global(gymnasium.Env):
    def generator(self):
        return np.random


class _Pythons(gymnasium.Env):
    def generator(self):
        return PythonRandom()


class _Private(gymnasium.Env):
    """Each `reset` makes a new generator, which the system seeds if the caller does not."""

    def reset(self, *, seed=None, options=None):
        self.rng = np.random.default_rng(seed)

    def generator(self):
        return self.rng


class _Legacy(gymnasium.Env):
    def __init__(self):
        self.rng = np.random.RandomState()

    def reset(self, *, seed=None, options=None):
        if seed is not None:
            self.rng.seed(seed)

    def generator(self):
        return self.rng


STREAMS = {
    "np_random": _Gymnasiums,
    "np.random": _Global,
    "default_rng": _Private,
    "RandomState": _Legacy,
    "Python": _Pythons,
    "module": ModuleStream,
}


def seed_shared(seed):
    """Seeds the streams that no `reset` seeds."""
    np.random.seed(seed)
    random.seed(seed)
    seed_module(seed)
