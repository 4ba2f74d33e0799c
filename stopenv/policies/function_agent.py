"""A plain function as an agent."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from stopenv.errors import StopEnvError
from stopenv.policies.agent import Agent
from stopenv.policies.runner import AgentRunner
from stopenv.policies.training import Training
from stopenv.runtime.states import Array

_HOW_IT_IS_CALLED = (
    "A rule is called as rule(t, observation), and returns True to stop. The observation is a "
    "flat array, [date, reward of stopping now, *observed], even if the env's own is a dict. "
    "stopenv.make(env).problem.coordinate_names lists what is observed, if it has names."
)


class FunctionAgent(Agent):
    """An agent that calls `function(date, observation)`, which may instead take a batch."""

    needs_fitting = False

    def __init__(self, function: Callable[[int, Array], Any]) -> None:
        self._function = function
        AgentRunner(self).note(name=getattr(function, "__name__", "The function"))

    def learn(self, training: Training) -> None:
        """There is nothing to learn."""

    def stops(self, t: int, observations: Array) -> Array:
        try:
            first = self._function(t, observations[0])
        except Exception as error:  # it may be written for a batch
            with suppress(Exception):
                if np.shape(together := self._function(t, observations)) == (len(observations),):
                    return np.asarray(together)
            error.add_note(_HOW_IT_IS_CALLED)
            raise
        if np.size(first) != 1:
            return np.asarray(self._function(t, observations))
        decisions = [first, *(self._function(t, row) for row in observations[1:])]
        if any(decision is None for decision in decisions):
            raise StopEnvError(
                f"{AgentRunner(self).name} gave None at date {t}. Return True or False, or for a "
                "switching problem an action."
            )
        return np.ravel(decisions)
