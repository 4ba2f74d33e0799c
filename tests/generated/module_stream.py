"""An env that draws from a generator of its module.

It has a module to itself, because stopenv finds such a generator for every class in the module.
"""

import gymnasium
import numpy as np

RNG = np.random.default_rng(0)


class ModuleStream(gymnasium.Env):
    def generator(self):
        return RNG


def seed_module(seed):
    RNG.bit_generator.state = np.random.PCG64(seed).state
