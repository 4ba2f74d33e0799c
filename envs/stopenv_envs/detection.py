"""Raising an alarm soon after a hidden change. The state holds the belief, never the secret."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from stopenv import Problem
from stopenv.parameters import Checked, Horizon, NonNegative
from stopenv.states import Array

Hazard = Annotated[float, Field(gt=0, lt=1)]
Signal = Annotated[float, Field(ge=0, le=10)]


def _next_beliefs(
    beliefs: Array, hazard: float, patterns: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """One step of the filter: the new beliefs, (regimes, n), and the reading, (channels, n).

    After the change to regime `r`, readings are `patterns[r]` plus standard normal noise.
    """
    regimes, n = beliefs.shape
    calm = (1 - beliefs.sum(axis=0)).clip(0)
    prior = beliefs + calm * (hazard / regimes)
    # The regime is drawn from the belief and then forgotten, which gives the reading its true law.
    regime = (rng.random(n) >= np.cumsum(prior, axis=0)).sum(axis=0)
    means = np.vstack([patterns, np.zeros(patterns.shape[1])]).T
    reading = rng.standard_normal((n, patterns.shape[1])).T + means.take(regime, axis=1)
    odds = prior * np.exp(patterns @ reading - np.sum(patterns**2, axis=1, keepdims=True) / 2)
    return odds / (odds.sum(axis=0) + calm * (1 - hazard)), reading


@dataclass
class ChangePoint(Checked, Problem):
    """Shiryaev's problem: normal readings shift their mean at a geometric date.

    A false alarm costs 1, and each date of delay `delay_cost`. The state is the probability that
    the change has come, and the expected delay so far.
    """

    hazard: Hazard = 0.03
    shift: Signal = 1.0
    delay_cost: NonNegative = 0.03
    horizon: Horizon = 100

    def initial(self, n: int, rng: np.random.Generator) -> Array:
        return np.zeros((n, 2), order="F")

    def advance(self, t: int, state: Array, rng: np.random.Generator) -> Array:
        state[:, 1] += state[:, 0]
        state.T[:1] = _next_beliefs(state.T[:1], self.hazard, np.array([[self.shift]]), rng)[0]
        return state

    def reward(self, t: int, state: Array) -> Array:
        return state[:, 0] - 1 - self.delay_cost * state[:, 1]

    def features(self, t: int, seen: Array) -> Array:
        return np.array([seen[:, 0], np.log(seen[:, 0] + self.hazard)]).T


@dataclass
class Seizure(Checked, Problem):
    """Detect a seizure in many autocorrelated channels. Illustrative; not for clinical use.

    At a geometric date, activity rises around one of `foci` places on a ring of channels. Costs
    are as in `ChangePoint`. The state is the expected delay, the beliefs, and the channels.
    """

    channels: Annotated[int, Field(ge=1, le=1_024)] = 24
    foci: Annotated[int, Field(ge=1, le=16)] = 3
    autocorrelation: Annotated[float, Field(ge=0, lt=1)] = 0.8
    signal: Signal = 0.6
    hazard: Hazard = 0.003
    delay_cost: NonNegative = 0.01
    horizon: Horizon = 1_000

    def __post_init__(self) -> None:
        super().__post_init__()
        angles = (
            np.arange(self.channels) / self.channels - np.arange(self.foci)[:, None] / self.foci
        )
        bumps = np.exp(4 * np.cos(2 * np.pi * angles))
        self._patterns = self.signal * bumps / np.linalg.norm(bumps, axis=1, keepdims=True)

    def initial(self, n: int, rng: np.random.Generator) -> Array:
        levels = rng.standard_normal((n, self.channels)) / np.sqrt(1 - self.autocorrelation**2)
        return np.vstack([np.zeros((1 + self.foci, n)), levels.T]).T

    def advance(self, t: int, state: Array, rng: np.random.Generator) -> Array:
        beliefs, levels = state.T[1 : 1 + self.foci], state.T[1 + self.foci :]
        state[:, 0] += beliefs.sum(axis=0)
        beliefs[:], innovations = _next_beliefs(beliefs, self.hazard, self._patterns, rng)
        levels *= self.autocorrelation
        levels += innovations
        return state

    def reward(self, t: int, state: Array) -> Array:
        return state[:, 1 : 1 + self.foci].sum(axis=1) - 1 - self.delay_cost * state[:, 0]

    def features(self, t: int, seen: Array) -> Array:
        """The beliefs hold all that the channels say about the future."""
        beliefs = seen[:, 1 : 1 + self.foci]
        total = beliefs.sum(axis=1)
        return np.array([total, np.log(total + self.hazard), beliefs.max(axis=1)]).T
