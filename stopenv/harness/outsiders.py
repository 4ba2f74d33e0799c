"""Things that decide but are not agents: a plain function, and a trained model."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from gymnasium import spaces

from stopenv.agent import Agent
from stopenv.errors import StopEnvError
from stopenv.simulator import SEEN
from stopenv.states import Array
from stopenv.training import Training


class FunctionAgent(Agent):
    """`function(date, observation)` says whether to stop. It may be written for a batch."""

    _needs_fitting = False

    def __init__(self, function: Callable[[int, Array], Any]) -> None:
        self._function, self._name = function, getattr(function, "__name__", "The function")

    def learn(self, training: Training) -> None:
        """There is nothing to learn."""

    def stops(self, t: int, observations: Array) -> Array:
        try:
            first = self._function(t, observations[0])
        except Exception:  # it may be written for a batch
            with suppress(Exception):
                if np.shape(together := self._function(t, observations)) == (len(observations),):
                    return np.asarray(together)
            raise
        if np.size(first) != 1:
            return np.asarray(self._function(t, observations))
        decisions = [first, *(self._function(t, row) for row in observations[1:])]
        if any(decision is None for decision in decisions):
            raise StopEnvError(f"{self._name} gave None at date {t}. Return True or False.")
        return np.ravel(decisions)


class ModelAgent(Agent):
    """A trained Stable-Baselines3 model, or anything else with its `predict`."""

    _needs_fitting = False

    def __init__(self, model: Any) -> None:
        self._model = model

    def learn(self, training: Training) -> None:
        space, size = (
            getattr(self._model, "observation_space", None),
            training.simulator.observation_size,
        )
        # A model of an ordinary env was trained on that env's observations, not on ours.
        own = getattr(training.problem, "_space", None)
        self._own = own if space is not None and own is not None and own == space else None
        if space is not None and self._own is None and space.shape != (size,):
            raise StopEnvError(
                f"The model takes observations in {space}, but this problem's have {size} numbers. "
                "Train it on stopenv.make(env)."
            )

    def stops(self, t: int, observations: Array) -> Array:
        shown = observations
        if (own := getattr(self, "_own", None)) is not None:
            shown = _unflattened(own, observations[:, SEEN])[0]
        normaliser = getattr(self._model, "get_vec_normalize_env", lambda: None)()
        if normaliser is not None:
            shown = normaliser.normalize_obs(shown)
        return np.asarray(self._model.predict(shown, deterministic=True)[0])


def _unflattened(space: spaces.Space[Any], columns: Array) -> tuple[Any, Array]:
    """A batch of observations in `space`, and the columns left over."""
    if isinstance(space, spaces.Dict):
        parts = {}
        for key, part in space.items():
            parts[key], columns = _unflattened(part, columns)
        return parts, columns
    shape = space.shape or ()
    size = int(np.prod(shape))
    return columns[:, :size].reshape(-1, *shape).astype(space.dtype), columns[:, size:]
