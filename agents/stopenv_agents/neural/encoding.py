"""Observations as a network's inputs."""

from dataclasses import dataclass

import numpy as np

from stopenv.toolkit import Array, Rights, Simulator, observed_inputs, standardiser

_CLIP = 10.0  # standard deviations; inputs are clipped here, so that no outlier dominates
_FEW_MODES = 16  # with at most so many modes, the mode is also one-hot encoded
_PATHS = 2_000  # the paths from which the inputs' means and scales are estimated


def with_rights(encoded: Array, rights: Rights, t: int | Array, held: Array) -> Array:
    """Append four columns about the rights to `encoded`, shape (n, k), if there are several stops.

    They hold the rights left, their ratio to the uses that still fit, the dates to wait, and
    whether there is any wait.
    """
    if not rights.several:
        return encoded
    left, wait = (rights.levels - rights.level(held), held[:, 1])
    room = (rights.horizon - t) / rights.refraction + 1
    own = [3 * left / rights.levels - 1.5, np.log(left / room) / 2 + 1, wait / rights.refraction]
    return np.hstack([encoded, np.transpose([*own, wait > 0])], dtype=np.float32)


def with_modes(encoded: Array, count: int, modes: Array, offers: Array) -> Array:
    """Append the mode, each action's reward and whether it is open to `encoded`, shape (n, k)."""
    is_open, each = offers > -np.inf, modes[:, None] == np.arange(count * (count <= _FEW_MODES))
    paid = np.where(is_open, offers, 0).clip(-_CLIP, _CLIP)
    level = 3 * modes[:, None] / max(count - 1, 1) - 1.5
    return np.hstack([encoded, level, each, paid, is_open], dtype=np.float32)


@dataclass(frozen=True)
class Encoder:
    """Builds a network's inputs: two measures of time, then the standardised regression inputs."""

    centre: Array
    inverse_scale: Array

    @classmethod
    def fitted(cls, simulator: Simulator, observations: Array) -> "Encoder":
        rows = [
            observed_inputs(simulator, t, batch[:_PATHS]) for t, batch in enumerate(observations)
        ]
        return cls(*standardiser(np.hstack(rows)))

    def export(self) -> dict[str, Array]:
        return {"centre": self.centre, "inverse_scale": self.inverse_scale}

    @classmethod
    def restored(cls, stored: dict[str, Array]) -> "Encoder":
        return cls(stored["centre"], stored["inverse_scale"])

    def __call__(self, simulator: Simulator, t: int, observations: Array) -> Array:
        """The network's inputs in single precision, shape (n, k + 2)."""
        inputs = observed_inputs(simulator, t, observations).T
        horizon = max(simulator.horizon, 1)
        result = np.empty((len(inputs), inputs.shape[1] + 2), np.float32)
        # The second measure of time resolves the last few dates, where policies change fastest.
        result[:, :2] = 3 * t / horizon - 1.5, 2 / np.sqrt(max(horizon - t, 1)) - 1
        result[:, 2:] = np.clip((inputs - self.centre) * self.inverse_scale, -_CLIP, _CLIP)
        return result

    def paths(self, simulator: Simulator, observations: Array) -> Array:
        """The inputs along whole paths, shape (horizon + 1, n, k + 2)."""
        return np.stack([self(simulator, t, batch) for t, batch in enumerate(observations)])
