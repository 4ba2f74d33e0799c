"""Gymnasium's entry points for every registered problem.

Stored Gymnasium specs name this module and its functions, so they must not be moved or renamed.
"""

from typing import Any

from stopenv.environments.making import make, make_vec
from stopenv.environments.single import StoppingEnv
from stopenv.environments.vector import StoppingVectorEnv


def create_env(stopenv_id: str, **params: Any) -> StoppingEnv:
    """Create the env that `gymnasium.make` returns for a stopenv id."""
    return make(stopenv_id, **params)


def create_vector_env(stopenv_id: str, **params: Any) -> StoppingVectorEnv:
    """Create the vector env that `gymnasium.make_vec` returns for a stopenv id."""
    return make_vec(stopenv_id, **params)


# `gymnasium.make` reads the render modes here, and then offers "human" and "rgb_array_list" too.
create_env.metadata = StoppingEnv.metadata  # type: ignore[attr-defined]
