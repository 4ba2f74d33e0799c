"""Least squares on a random network (Herrera, Krach, Ruyssen and Teichmann)."""

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from stopenv import Agent, Training
from stopenv.toolkit import REWARD, Array, Checked, PathCount, margins, simulator_of
from stopenv_agents.lsm import backward_induction
from stopenv_agents.neural.encoding import Encoder

_RIDGE = 1e-6  # the penalty for each path, which keeps the normal equations invertible


@dataclass(eq=False, kw_only=True)
class RLSMAgent(Checked, Agent):
    """Randomised least-squares Monte Carlo, whose basis is a fixed random neural network.

    It is registered as `rlsm`. One hidden layer with random weights serves all dates, and only a
    linear output layer is fitted for each. It plays problems with one stop, has `margin`, and does
    not need torch.

    Parameters
    ----------
    paths : int, optional
        The number of training paths, at least 2. By default it is 30,000, 130,000 or 600,000 by the
        effort, or as many as are affordable.
    width : int, default 40
        The number of hidden units, from 1 to 1,024.

    Raises
    ------
    StopEnvError
        If a setting is out of range.

    References
    ----------
    Herrera, Krach, Ruyssen and Teichmann.
    """

    paths: PathCount | None = None
    width: Annotated[int, Field(ge=1, le=1_024)] = 40

    remembers = True
    several_stops = False

    def learn(self, training: Training) -> None:
        wanted = self.paths or training.affordable(training.by_effort(30_000, 130_000, 600_000))
        rollouts = training.rollouts(training.within_budget(wanted, training.horizon))
        observations, graph = rollouts.observations, training.simulator.graph
        self._encoder = Encoder.fitted(training.simulator, observations)
        inputs, rng = len(self._encoder.centre), training.rng("layer")
        self._layer = rng.standard_normal((inputs + 1, self.width))
        self._layer[:-1] /= np.sqrt(inputs)
        self._coefficients = np.zeros((training.horizon, self.width + 1))

        def regress(t: int, rows: Array, targets: Array) -> Array:
            hidden = self._hidden(t, observations[t, rows])
            centre, level = hidden.mean(axis=0), targets.mean()
            hidden -= centre
            gram = hidden.T @ hidden + _RIDGE * len(rows) * np.eye(self.width)
            slopes = np.linalg.solve(gram, hidden.T @ (targets - level))
            self._coefficients[t] = *slopes, level - centre @ slopes
            return hidden @ slopes + level

        self._floor = graph.floor_for(observations[-1, :, REWARD])
        carried = rollouts.carried if graph.carries else None
        backward_induction(observations[..., REWARD], regress, rollouts.allowed, carried=carried)

    def margins(self, t: int, observations: Array) -> Array:
        continuation = (
            self._hidden(t, observations) @ self._coefficients[t, :-1] + self._coefficients[t, -1]
        )
        return margins(observations[:, REWARD], continuation, self._floor)

    def stops(self, t: int, observations: Array) -> Array:
        return self.margins(t, observations) > 0

    def export(self) -> dict[str, Any]:
        return {
            "encoder": self._encoder.export(),
            "layer": self._layer,
            "coefficients": self._coefficients,
            "floor": self._floor,
        }

    def restore(self, stored: dict[str, Any]) -> None:
        self._encoder, self._floor = Encoder.restored(stored["encoder"]), float(stored["floor"])
        self._layer, self._coefficients = stored["layer"], stored["coefficients"]

    def _hidden(self, t: int, observations: Array) -> Array:
        simulator = simulator_of(self)
        encoded = self._encoder(simulator, t, observations)[:, 2:]  # drop the two time inputs
        z = encoded @ self._layer[:-1] + self._layer[-1]
        return np.maximum(z, 0.5 * z)  # the paper's leaky ReLU
