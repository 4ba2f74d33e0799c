"""Checking an agent's decisions, and the interface of agents that bring their own `Decide`."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from stopenv.core.graph import DecisionGraph
from stopenv.core.policy import Decide
from stopenv.errors import StopEnvError
from stopenv.runtime.states import Array

_BOOLEAN = np.dtype(bool)


class OwnPlayer(ABC):
    """An internal agent that keeps its own state between dates, such as a recurrent model."""

    chooses = False  # whether it picks among an env's own actions, and not just whether to stop
    reads_masks = False  # whether it takes the real env's action masks in place of the states

    @abstractmethod
    def player(self, n: int) -> tuple[Decide, DecisionGraph]:
        """Return a `Decide` for `n` episodes, and the graph whose actions it chooses."""

    @abstractmethod
    def warnings(self) -> list[str]:
        """Return the warnings to give once the agent has been scored."""


def checked(given: Any, n: int, owner: Any, actions: Sequence[str] = ()) -> Array:
    """Validate an agent's decisions, and return them with shape (n,).

    They are booleans, or action numbers if the graph names its `actions`. Errors name the `owner`.
    """
    decisions = np.asarray(given)
    if actions:
        return _numbered(decisions, n, owner, actions)
    if decisions.shape == (n,) and decisions.dtype is _BOOLEAN:
        return decisions
    if decisions.shape != (n,) or not np.isin(decisions, (0, 1)).all():
        raise StopEnvError(
            f"{owner.name} must give one True or False for each of {n} observations; it gave "
            f"{decisions.dtype} of shape {decisions.shape}."
        )
    return decisions.astype(bool)


def _numbered(decisions: Array, n: int, owner: Any, actions: Sequence[str]) -> Array:
    known = actions if decisions.dtype.kind == "U" else range(len(actions))
    if decisions.shape != (n,) or not (matches := decisions[:, None] == known).any(axis=1).all():
        wrong = f"shape {decisions.shape}"
        if decisions.shape == (n,):
            wrong = repr(decisions.tolist()[matches.any(axis=1).argmin()])
        raise StopEnvError(
            f"{owner.name} must give one action for each of {n} observations, as a number from 0 "
            f"to {len(actions) - 1} or a name among {', '.join(actions)}; it gave {wrong}."
        )
    return np.asarray(matches.argmax(axis=1))
