"""A policy that compares the reward with a fitted continuation value."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from stopenv.core.graph import CONTINUE, STOP
from stopenv.core.policy import Policy
from stopenv.core.process import Process
from stopenv.expansion.fitted.continuation import (
    Fit,
    GainFit,
    inputs_of,
    restored_fit,
    stored_fit,
    unfitted,
)
from stopenv.expansion.fitted.one_call import OneCall, in_one_call
from stopenv.policies.unfitted import asked_by_user, warn_of_unfitted
from stopenv.regression.trees import Forest
from stopenv.runtime.states import Array

_FEW_ROWS = 64  # up to which Python's cost for each call to numpy outweighs the arithmetic
_NO_CALL = None, None, None


@dataclass(frozen=True)
class Rule:
    """A policy that compares the reward with a fitted continuation value.

    It stops at date `t` if the reward is above `floor`, and the reward plus `thresholds[t]` is
    above the continuation value. With several stops or modes, it compares each action's reward with
    the continuation value that the action gives up.

    Parameters
    ----------
    continuation : mapping of int to Surface
        The continuation value for each date before the horizon, as a function of `observed_inputs`.
        The fits of `Regression`, `SharedRegression` and `DatedRegression` all serve.
    thresholds : numpy.ndarray
        A bonus for stopping at each date, shape (horizon,), in units of the reward. Zeros give the
        plain comparison.
    floor : float
        The policy never stops early on a reward at or under this. Pass `-numpy.inf` for no floor.
    """

    continuation: Mapping[int, Fit]
    thresholds: Array
    floor: float

    def margins(self, simulator: Process, t: int, observations: Array) -> Array:
        """Compute by how much each observation favours stopping over continuing.

        Parameters
        ----------
        simulator : Simulator
            The simulator of the problem that the rule was fitted to, from `simulator_of`.
        t : int
            The date of the observations.
        observations : numpy.ndarray
            A batch of observations, shape (n, size).

        Returns
        -------
        numpy.ndarray
            The margins, shape (n,), in units of the reward. A margin is positive exactly where the
            rule stops, or takes another action than the default.

        Raises
        ------
        StopEnvError
            If the problem gives another number of inputs than the rule was fitted on.
        """
        if 0 < len(observations) <= _FEW_ROWS and (fit := self.continuation.get(t)):
            process, known, call = self._calls.get(t, _NO_CALL)
            if process is not simulator or known is not fit:
                call = in_one_call(simulator, t, fit, self.thresholds[t], self.floor, observations)
                self._calls[t] = simulator, fit, call
            if call and (margins := call(observations)) is not None:
                return margins
        return decisions(self, simulator, t, observations)[1]

    def actions(self, simulator: Process, t: int, observations: Array) -> Array:
        """Choose an action for each observation.

        Parameters
        ----------
        simulator : Simulator
            The simulator of the problem that the rule was fitted to, from `simulator_of`.
        t : int
            The date of the observations.
        observations : numpy.ndarray
            A batch of observations, shape (n, size).

        Returns
        -------
        numpy.ndarray
            The number of each action, shape (n,). For stopping, 0 continues and 1 stops.

        Raises
        ------
        StopEnvError
            If the problem gives another number of inputs than the rule was fitted on.
        """
        return decisions(self, simulator, t, observations)[0]

    @cached_property
    def _calls(self) -> dict[int, tuple[Process | None, Fit | None, OneCall | None]]:
        return {}

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.continuation, self.thresholds, self.floor)

    def export(self) -> dict[str, Any]:
        """Return the policy as plain data, for an agent's `export`.

        Returns
        -------
        dict
            Numbers and arrays, in nested lists and dicts. `restored` reads it.
        """
        rest = {"thresholds": self.thresholds, "floor": self.floor}
        if isinstance(first := self.continuation.get(0), GainFit):
            return {"forest": stored_fit(first), **rest}
        if len(self.continuation) > len(self.thresholds):  # only `rule_for_every_date` has so many
            return {"stationary": stored_fit(self.continuation[0]), **rest}
        fits = [stored_fit(fit) for _, fit in sorted(self.continuation.items())]
        return {"continuation": fits, **rest}

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> "Rule":
        """Rebuild a policy from plain data.

        Parameters
        ----------
        stored : dict
            What `export` returned.

        Returns
        -------
        Rule
            The policy.
        """
        if "forest" in stored:
            return rule_of_forest(Forest.restored(stored["forest"]), stored["thresholds"])
        if "stationary" in stored:
            thresholds = stored["thresholds"]
            fit = restored_fit(stored["stationary"])
            return rule_for_every_date(fit, len(thresholds), float(thresholds[0]))
        fits = dict(enumerate(map(restored_fit, stored["continuation"])))
        return cls(fits, stored["thresholds"], float(stored["floor"]))


def rule_for_every_date(fit: Fit, dates: int, threshold: float = 0.0) -> Rule:
    """The stationary rule of a problem with no horizon. `dates` is the length of its window."""
    return Rule(dict.fromkeys(range(dates + 1), fit), np.full(dates, threshold), -np.inf)


def rule_of_forest(forest: Forest, thresholds: Array) -> Rule:
    """The rule that stops when `forest` expects continuing to gain less than the threshold."""
    return Rule({t: GainFit(forest, t) for t in range(len(thresholds))}, thresholds, -np.inf)


def decisions(rule: Rule, process: Process, t: int, observations: Array) -> tuple[Array, Array]:
    """The action that `rule` takes in each row of `observations`, and its margin."""
    graph, reward = process.graph, process.graph.amounts_in(observations)
    t = graph.date_of(t)
    later, bonus = np.zeros((graph.modes, len(reward))), 0.0
    if t < process.horizon:
        fit, seen = rule.continuation[t], process.seen_in(observations)
        x = inputs_of(fit, process, t, reward, seen)
        later, bonus = np.atleast_2d(fit(x)), float(rule.thresholds[t])
        if asked_by_user.get():  # at the floor, the decision does not rest on the fit
            floors = graph.edges(t).above(rule.floor).floors[STOP:, : graph.choosing_modes]
            is_unseen = unfitted(fit, x) & (reward > floors.min(initial=np.inf))
            if is_unseen.any() and graph.opened(t, observations)[STOP:].any():
                warn_of_unfitted(t, seen[is_unseen.argmax(), : process.coordinates])
    return process.best_actions(t, observations, later, bonus, rule.floor)


def policy_of(rule: Rule, process: Process, n: int) -> Policy:
    """The rule as a `Policy`, for `n` episodes of the process that it was fitted to."""

    def choose(t: int, episodes: Array, observations: Array, state: None) -> Array:
        actions = decisions(rule, process, t, observations)[0]
        # An estimated reward belongs to whichever stop looks best, so only say whether to stop.
        return actions != CONTINUE if process.information.estimates_reward else actions

    return Policy(choose, process.graph, n, process.information, process.observation_size)


def margins(rewards: Array, waiting: Array, floor: float) -> Array:
    """Compare rewards with continuation values, as a `Rule` does.

    Parameters
    ----------
    rewards : numpy.ndarray
        The rewards for stopping now, shape (n,).
    waiting : numpy.ndarray
        The continuation values, shape (n,).
    floor : float
        A lower limit on the continuation values, such as the least reward at the horizon.

    Returns
    -------
    numpy.ndarray
        `rewards - maximum(waiting, floor)`, which is positive where it is better to stop.

    Examples
    --------
    >>> from stopenv.toolkit import margins
    >>> margins(np.array([0.0, 3.0]), np.array([-0.5, 2.0]), floor=0.0).tolist()
    [0.0, 1.0]
    """
    return rewards - np.maximum(waiting, floor)
