"""Gymnasium's entry points for every registered problem. Stored specs name this module."""

from typing import Any

from stopenv.environments.making import make, make_vec
from stopenv.environments.single import StoppingEnv
from stopenv.environments.vector import StoppingVectorEnv


def create_env(stopenv_id: str, **params: Any) -> StoppingEnv:
    return make(stopenv_id, **params)


def create_vector_env(stopenv_id: str, **params: Any) -> StoppingVectorEnv:
    return make_vec(stopenv_id, **params)


# `gymnasium.make` reads the render modes here, and then offers "human" and "rgb_array_list" too.
create_env.metadata = StoppingEnv.metadata  # type: ignore[attr-defined]
