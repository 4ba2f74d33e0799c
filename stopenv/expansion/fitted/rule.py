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
    """Stop when `Z_t` is above `floor` and within `thresholds[t]` of the continuation value.

    With several modes, that is the continuation value which the action gives up.
    """

    continuation: Mapping[int, Fit]
    thresholds: Array
    floor: float

    def margins(self, simulator: Process, t: int, observations: Array) -> Array:
        """By how much each row prefers to act, shape (n,). It is positive where it does."""
        if 0 < len(observations) <= _FEW_ROWS and (fit := self.continuation.get(t)):
            process, known, call = self._calls.get(t, _NO_CALL)
            if process is not simulator or known is not fit:
                call = in_one_call(simulator, t, fit, self.thresholds[t], self.floor, observations)
                self._calls[t] = simulator, fit, call
            if call and (margins := call(observations)) is not None:
                return margins
        return decisions(self, simulator, t, observations)[1]

    def actions(self, simulator: Process, t: int, observations: Array) -> Array:
        """The number of each row's action, shape (n,)."""
        return decisions(self, simulator, t, observations)[0]

    @cached_property
    def _calls(self) -> dict[int, tuple[Process | None, Fit | None, OneCall | None]]:
        return {}

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.continuation, self.thresholds, self.floor)

    def export(self) -> dict[str, Any]:
        rest = {"thresholds": self.thresholds, "floor": self.floor}
        if isinstance(first := self.continuation.get(0), GainFit):
            return {"forest": stored_fit(first), **rest}
        if self.is_stationary:
            return {"stationary": stored_fit(self.continuation[0]), **rest}
        fits = [stored_fit(fit) for _, fit in sorted(self.continuation.items())]
        return {"continuation": fits, **rest}

    @property
    def is_stationary(self) -> bool:
        """Whether one fit serves every date, and the horizon too, since there is none."""
        return len(self.continuation) > len(self.thresholds)

    @classmethod
    def stationary(cls, fit: Fit, dates: int, threshold: float = 0.0) -> "Rule":
        """The rule of a problem with no horizon, whose window has so many `dates`."""
        return cls(dict.fromkeys(range(dates + 1), fit), np.full(dates, threshold), -np.inf)

    @classmethod
    def boosted(cls, forest: Forest, thresholds: Array) -> "Rule":
        """Stop when the gain of waiting that `forest` expects is under the date's threshold."""
        return cls({t: GainFit(forest, t) for t in range(len(thresholds))}, thresholds, -np.inf)

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> "Rule":
        if "forest" in stored:
            return cls.boosted(Forest.restored(stored["forest"]), stored["thresholds"])
        if "stationary" in stored:
            thresholds = stored["thresholds"]
            fit = restored_fit(stored["stationary"])
            return cls.stationary(fit, len(thresholds), float(thresholds[0]))
        fits = dict(enumerate(map(restored_fit, stored["continuation"])))
        return cls(fits, stored["thresholds"], float(stored["floor"]))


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
            is_lost = unfitted(fit, x) & (reward > floors.min(initial=np.inf))
            if is_lost.any() and graph.opened(t, observations)[STOP:].any():
                warn_of_unfitted(t, seen[is_lost.argmax(), : process.coordinates])
    return process.best_actions(t, observations, later, bonus, rule.floor)


def policy_of(rule: Rule, process: Process, n: int) -> Policy:
    """The rule at play on `n` episodes of the process that it was fitted to."""

    def choose(t: int, episodes: Array, observations: Array, state: None) -> Array:
        actions = decisions(rule, process, t, observations)[0]
        # An estimate of the reward is that of the stop which looks best, whichever that is.
        return actions != CONTINUE if process.information.estimates_reward else actions

    return Policy(choose, process.graph, n, process.information, process.observation_size)


def margins(rewards: Array, waiting: Array, floor: float) -> Array:
    """The reward less the continuation value, which is never under the least final reward."""
    return rewards - np.maximum(waiting, floor)
