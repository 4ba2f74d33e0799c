"""A policy that compares the reward with a fitted continuation value."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from stopenv.fitted.inputs import observed_inputs
from stopenv.fitted.surface import Surface
from stopenv.simulator import REWARD, Simulator
from stopenv.states import Array


@dataclass(frozen=True)
class Rule:
    """Stop when `Z_t` is above `floor` and within `thresholds[t]` of the continuation value."""

    continuation: dict[int, Surface]
    thresholds: Array
    floor: float

    def margins(self, simulator: Simulator, t: int, observations: Array) -> Array:
        waiting = self.continuation[t](observed_inputs(simulator, t, observations))
        return margins(observations[:, REWARD], waiting - self.thresholds[t], self.floor)

    def export(self) -> dict[str, Any]:
        surfaces = [vars(self.continuation[t]) for t in range(len(self.continuation))]
        return {"continuation": surfaces, "thresholds": self.thresholds, "floor": self.floor}

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> "Rule":
        surfaces = {t: Surface(**arrays) for t, arrays in enumerate(stored["continuation"])}
        return cls(surfaces, stored["thresholds"], float(stored["floor"]))


def margins(rewards: Array, waiting: Array, floor: float) -> Array:
    """The reward less the value of waiting, which is never under the least final reward."""
    return rewards - np.maximum(waiting, floor)


def tuned_threshold(shortfalls: Array, gains: Array, evidence: float = 3.0) -> float:
    """The threshold on `shortfalls` (continuation less reward) that collects the most `gains`.

    It is 0 unless another is better by `evidence` standard errors, since tuning learns noise too.
    """
    order = np.argsort(shortfalls)
    ordered, gains = shortfalls[order], gains[order]
    totals = np.concatenate([[0.0], np.cumsum(gains)])
    totals[1:-1][ordered[:-1] == ordered[1:]] = -np.inf  # a threshold cannot split a tie
    usual, best = int(np.searchsorted(ordered, 0.0)), int(np.argmax(totals))
    changed = gains[min(usual, best) : max(usual, best)]
    if totals[best] - totals[usual] <= evidence * np.sqrt(changed @ changed):
        return 0.0
    edges = np.concatenate([[-np.inf], ordered, [np.inf]])[best : best + 2]
    # Past the last shortfall seen, stay as near to it as decides it the same way.
    return float(
        edges.mean()
        if np.isfinite(edges).all()
        else np.nextafter(edges[np.isfinite(edges)][0], edges.sum())
    )
