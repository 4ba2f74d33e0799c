"""Copies of an ordinary Gymnasium env that stand where it does, with a future of their own."""

import copy
import random
import threading
from typing import Any, TypeAlias

import gymnasium
import numpy as np
from gymnasium.utils import EzPickle

from stopenv import wrappers
from stopenv.errors import NonconformingError

Env: TypeAlias = gymnasium.Env[Any, Any]

PROTOCOL = "give it a method clone_and_continue(n, seed) that returns n copies with fresh futures"


def _seed(rng: np.random.Generator) -> int:
    return int(rng.bit_generator.random_raw() >> 33)


class DeepCopier:
    """Copies by `deepcopy`, and replaces or reseeds every generator found on the way."""

    def __init__(self, env: Env) -> None:
        self._name = type(env.unwrapped).__name__
        if isinstance(env.unwrapped, EzPickle):
            raise NonconformingError(
                f"{self._name} uses EzPickle, so a copy of it starts anew and loses the state. "
                f"Remove EzPickle from its bases, or {PROTOCOL}."
            )
        self.original, self._template = env, self.branch(env, np.random.default_rng(0))

    def start(self, rng: np.random.Generator) -> tuple[Env, Any]:
        env = self.branch(self._template, rng)
        return env, env.reset(seed=_seed(rng))[0]

    def branch(self, env: Env, rng: np.random.Generator) -> Env:
        inner = env.unwrapped
        # Spaces and specs never change, and copying them would cost more than all the rest.
        memo: dict[int, Any] = {
            id(x): x for x in (inner.observation_space, inner.action_space, inner.spec)
        }
        for value in vars(inner).values():  # replacing a generator is far quicker than copying it
            if isinstance(value, np.random.Generator):
                memo[id(value)] = rng
            elif type(value) is random.Random:
                memo[id(value)] = random.Random(0)
        try:
            twin = copy.deepcopy(env, memo)
        except Exception as error:
            raise NonconformingError(
                f"{self._name} cannot be copied ({type(error).__name__}: {error}). "
                f"Keep such objects out of its attributes, or {PROTOCOL}."
            ) from None
        for item in memo.values():
            if item is rng:
                continue
            if isinstance(item, np.random.Generator | np.random.BitGenerator):
                bits = item.bit_generator if isinstance(item, np.random.Generator) else item
                bits.state = type(bits)(_seed(rng)).state
            elif isinstance(item, random.Random | np.random.RandomState):
                item.seed(_seed(rng))
        twin.unwrapped._np_random = rng
        return twin


class OwnCopier:
    """Copies by the env's own `clone_and_continue`."""

    _resetting = threading.Lock()

    def __init__(self, env: Env) -> None:
        self._name = type(env.unwrapped).__name__
        if env is not env.unwrapped:
            raise NonconformingError(
                f"The clones of {self._name} would not pass through the wrapper "
                f"{type(env).__name__}. Put its change into the env, or go without it."
            )
        self._template = env

    def start(self, rng: np.random.Generator) -> tuple[Env, Any]:
        with self._resetting:
            observation = copy.deepcopy(self._template.reset(seed=_seed(rng))[0])
            return self.branch(self._template, rng), observation

    def branch(self, env: Any, rng: np.random.Generator) -> Env:
        clones = env.clone_and_continue(1, seed=_seed(rng))
        if (
            not isinstance(clones, list | tuple)
            or not clones
            or not hasattr(clones[0], "step")
            or clones[0] is env
        ):
            raise NonconformingError(
                f"{self._name}.clone_and_continue(n, seed) must return a list of n new envs, "
                "each in the same state and with fresh randomness."
            )
        return clones[0]


def copier(env: Env) -> DeepCopier | OwnCopier:
    """Outer wrappers that only watch are left off; the others are copied with the env."""
    while isinstance(env, gymnasium.Wrapper) and (
        wrappers.only_watches(env) or wrappers.time_limit(env) is not None
    ):
        env = env.env
    return OwnCopier(env) if hasattr(env.unwrapped, "clone_and_continue") else DeepCopier(env)
