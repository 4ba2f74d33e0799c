"""Raising an alarm soon after a hidden change. The state holds only the belief about it."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from stopenv import Problem
from stopenv.toolkit import Array, Checked, Horizon, NonNegative, Traits, kernel

Hazard = Annotated[float, Field(ge=0, le=1)]
Signal = Annotated[float, Field(ge=0, le=10)]


def _filter_step(
    state: Array, hazard: float, patterns: Array, memory: float, rng: np.random.Generator
) -> Array:
    """Advance the states, which hold the expected delay, each regime's belief and any channels.

    After the change to regime `r`, a reading is `patterns[r]` plus standard normal noise. The
    regime is drawn from the belief and then forgotten, which gives the reading its true law.
    """
    rows, n = np.ascontiguousarray(state.T), len(state)
    picks, noise = (
        rng.random(n),
        np.ascontiguousarray(rng.standard_normal((n, patterns.shape[1])).T),
    )
    _update(rows, hazard, patterns, memory, picks, noise)
    return rows.T


@kernel
def _update(
    rows: Array, hazard: float, patterns: Array, memory: float, picks: Array, noise: Array
) -> None:
    """Do the work of `_filter_step` in place, on states of shape (columns, n)."""
    (regimes, channels), n = patterns.shape, len(picks)
    beliefs, calm = rows[1 : 1 + regimes], np.ones(n)
    for r in range(regimes):
        for i in range(n):
            calm[i] -= beliefs[r, i]
            rows[0, i] += beliefs[r, i]
    below, chosen = np.zeros(n), np.empty(n)
    for r in range(regimes):
        for i in range(n):
            beliefs[r, i] += max(calm[i], 0.0) * hazard / regimes
            chosen[i] = (below[i] <= picks[i]) & (picks[i] < below[i] + beliefs[r, i])
            below[i] += beliefs[r, i]
        for c in range(channels):
            mean = patterns[r, c]
            for i in range(n):
                noise[c, i] += mean * chosen[i]
    total, evidence = np.maximum(calm, 0.0) * (1 - hazard), np.empty(n)
    for r in range(regimes):
        evidence[:] = -np.sum(patterns[r] ** 2) / 2
        for c in range(channels):
            mean = patterns[r, c]
            for i in range(n):
                evidence[i] += mean * noise[c, i]
        for i in range(n):
            beliefs[r, i] *= np.exp(evidence[i])
            total[i] += beliefs[r, i]
    for r in range(regimes):
        for i in range(n):
            beliefs[r, i] /= total[i]
    for c in range(len(rows) - 1 - regimes):
        level = rows[1 + regimes + c]
        for i in range(n):
            level[i] = memory * level[i] + noise[c, i]


@dataclass
class ChangePoint(Checked, Problem):
    """Shiryaev's problem: raise an alarm soon after the mean of noisy readings shifts.

    The readings are standard normal until a geometric date, and then gain a mean of `shift`. A
    false alarm costs 1, and each date of delay costs `delay_cost`. The reward is minus the expected
    cost, given the readings so far. The alarm is forced at the horizon.

    The state is the expected delay so far and the probability that the change has come. An
    observation is `[date, reward, expected delay, chance of a change]`.

    Parameters
    ----------
    hazard : float, default 0.03
        The probability of the change at each date, if it has not yet come, from 0 to 1.
    shift : float, default 1.0
        The mean of a reading after the change, from 0 to 10.
    delay_cost : float, default 0.03
        The cost of each date between the change and the alarm, at least 0.
    horizon : int, default 100
        The last date, from 0 to 20,000.

    Notes
    -----
    Dynamic programming on a grid of beliefs gives -0.283790.

    References
    ----------
    Shiryaev, for the problem.
    """

    hazard: Hazard = 0.03
    shift: Signal = 1.0
    delay_cost: NonNegative = 0.03
    horizon: Horizon = 100

    coordinate_names = ("expected delay", "chance of a change")
    traits = Traits(column_major=True)

    def initial(self, n: int, rng: np.random.Generator) -> Array:
        return np.zeros((n, 2), order="F")

    def advance(self, t: int, state: Array, rng: np.random.Generator) -> Array:
        return _filter_step(state, self.hazard, np.array([[self.shift]]), 0.0, rng)

    def reward(self, t: int, state: Array) -> Array:
        return state[:, 1] - 1 - self.delay_cost * state[:, 0]

    def features(self, t: int, seen: Array) -> Array:
        return np.array([seen[:, 1], np.log(seen[:, 1] + (self.hazard or 1))]).T


@dataclass
class Seizure(Checked, Problem):
    """Detect a seizure in many autocorrelated channels (illustrative; not for clinical use).

    The channels lie on a ring, and each is an autoregression with standard normal innovations. At a
    geometric date, the innovations gain a mean around one of `foci` places, and it is not known
    which. A false alarm costs 1, and each date of delay costs `delay_cost`. The reward is minus the
    expected cost, given the readings so far. The alarm is forced at the horizon.

    The state is the expected delay so far, the probability that a seizure has begun at each focus,
    and the level of each channel. An observation is `[date, reward, *state]`.

    Parameters
    ----------
    channels : int, default 24
        The number of channels, from 1 to 1,024.
    foci : int, default 3
        The number of places where a seizure can begin, evenly spaced on the ring, from 1 to 16.
    autocorrelation : float, default 0.8
        The autoregressive coefficient of each channel, at least 0 and under 1.
    signal : float, default 0.6
        The Euclidean length of the innovations' mean during a seizure, from 0 to 10.
    hazard : float, default 0.003
        The probability that the seizure begins at each date, if it has not yet, from 0 to 1.
    delay_cost : float, default 0.01
        The cost of each date between the onset and the alarm, at least 0.
    horizon : int, default 1000
        The last date, from 0 to 20,000.

    Notes
    -----
    The model has the shape of that of Santaniello et al., but our parameters are illustrative and
    **not for clinical use**. There is no known value. The best fixed date, 88, earns -0.873.

    References
    ----------
    Santaniello et al. (2011).
    """

    channels: Annotated[int, Field(ge=1, le=1_024)] = 24
    foci: Annotated[int, Field(ge=1, le=16)] = 3
    autocorrelation: Annotated[float, Field(ge=0, lt=1)] = 0.8
    signal: Signal = 0.6
    hazard: Hazard = 0.003
    delay_cost: NonNegative = 0.01
    horizon: Horizon = 1_000

    traits = Traits(column_major=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        angles = (
            np.arange(self.channels) / self.channels - np.arange(self.foci)[:, None] / self.foci
        )
        beliefs = (f"belief in focus {i}" for i in range(self.foci))
        channels = (f"channel {i}" for i in range(self.channels))
        self.coordinate_names = ["expected delay", *beliefs, *channels]
        bumps = np.exp(4 * np.cos(2 * np.pi * angles))
        self._patterns = self.signal * bumps / np.linalg.norm(bumps, axis=1, keepdims=True)

    def initial(self, n: int, rng: np.random.Generator) -> Array:
        levels = rng.standard_normal((n, self.channels)) / np.sqrt(1 - self.autocorrelation**2)
        return np.vstack([np.zeros((1 + self.foci, n)), levels.T]).T

    def advance(self, t: int, state: Array, rng: np.random.Generator) -> Array:
        return _filter_step(state, self.hazard, self._patterns, self.autocorrelation, rng)

    def reward(self, t: int, state: Array) -> Array:
        return state[:, 1 : 1 + self.foci].sum(axis=1) - 1 - self.delay_cost * state[:, 0]

    def features(self, t: int, seen: Array) -> Array:
        """The beliefs hold all that the channels say about the future."""
        beliefs = seen[:, 1 : 1 + self.foci]
        total = beliefs.sum(axis=1)
        return np.array([total, np.log(total + (self.hazard or 1)), beliefs.max(axis=1)]).T
