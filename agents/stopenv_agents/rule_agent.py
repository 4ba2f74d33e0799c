"""The base class of the agents whose policy is a fitted `Rule`."""

from typing import Any

import numpy as np

from stopenv import Agent
from stopenv.toolkit import Array, Rule, simulator_of

_ZERO = np.zeros(())  # numpy compares faster with an array than with a number


class RuleAgent(Agent):
    """An agent that decides by the `Rule` that its `learn` puts in `_rule`."""

    remembers = True
    _rule: Rule

    def margins(self, t: int, observations: Array) -> Array:
        return self._rule.margins(simulator_of(self), t, observations)

    def stops(self, t: int, observations: Array) -> Array:
        if (simulator := simulator_of(self)).graph.actions:
            return self._rule.actions(simulator, t, observations)
        # A boolean leaves the choice among an env's ways to stop to the policy around the agent.
        return self.margins(t, observations) > _ZERO

    def export(self) -> dict[str, Any]:
        return self._rule.export()

    def restore(self, stored: dict[str, Any]) -> None:
        self._rule = Rule.restored(stored)
