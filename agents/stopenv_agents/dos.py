"""Deep optimal stopping (Becker, Cheridito and Jentzen 2019): a network for each date."""

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from stopenv import Agent, Training
from stopenv.toolkit import (
    REWARD,
    Array,
    Checked,
    PathCount,
    import_extra,
    simulator_of,
    track,
)
from stopenv_agents.neural.encoding import Encoder
from stopenv_agents.neural.network import Network, reproducible_torch

_BATCH = 1_024  # the paths in one gradient step
_CONVEX_SHARE = 0.1  # the share of each date's updates that use the convex loss
_FEWEST_UPDATES = 20  # for each date, however long the horizon is


@dataclass(eq=False, kw_only=True)
class DOSAgent(Checked, Agent):
    """Deep optimal stopping, which trains a neural network for each date's decision.

    It is registered as `dos`. From the horizon back, each network maximises the expected reward of
    a soft decision to stop. It plays problems with one stop, and needs the `rl` extra.

    Parameters
    ----------
    paths : int, optional
        The number of training paths, at least 2. By default it is 40,000, 300,000 or 1,500,000 by
        the effort, or as many as are affordable.
    updates : int, optional
        The number of gradient steps for each date, from 1 to 10^7. By default the effort and the
        horizon set it.
    width : int, default 48
        The number of units in each of the two hidden layers, from 1 to 1,024.
    learning_rate : float, default 0.005
        Adam's first learning rate at each date, above 0 and at most 1. It falls linearly to 0.

    Raises
    ------
    StopEnvError
        If a setting is out of range, or torch is not installed.

    Notes
    -----
    Each date's network starts from the weights of the next date's. The first tenth of its steps use
    a weighted logistic loss that has the same best decisions, because the paper's loss alone
    saturates where stopping is rarely right.

    References
    ----------
    Becker, Cheridito and Jentzen, "Deep optimal stopping" (2019).
    """

    paths: PathCount | None = None
    updates: Annotated[int, Field(ge=1, le=10**7)] | None = None
    width: Annotated[int, Field(ge=1, le=1_024)] = 48
    learning_rate: Annotated[float, Field(gt=0, le=1)] = 5e-3

    remembers = True
    several_stops = False

    def __post_init__(self) -> None:
        super().__post_init__()
        import_extra("torch")

    def learn(self, training: Training) -> None:
        import torch
        from torch import nn

        wanted = self.paths or training.affordable(training.by_effort(40_000, 300_000, 1_500_000))
        rollouts = training.rollouts(training.within_budget(wanted, training.horizon))
        observations, allowed = rollouts.observations, rollouts.allowed
        rewards, rng = observations[..., REWARD], training.rng("batches")
        self._encoder = Encoder.fitted(training.simulator, observations)
        self._floor = training.simulator.graph.floor_for(rewards[-1])
        self._networks: list[Network] = []
        total = training.by_effort(1_500, 6_000, 40_000)
        updates = self.updates or min(
            max(total // max(training.horizon, 1), _FEWEST_UPDATES), total // 8
        )
        earned, width = rewards[-1], self.width
        with reproducible_torch(int(rng.integers(2**31))):
            inputs = len(self._encoder.centre) + 2
            net = nn.Sequential(
                nn.Linear(inputs, width),
                nn.ReLU(),
                nn.Linear(width, width),
                nn.ReLU(),
                nn.Linear(width, 1),
            )
            for t in track(range(training.horizon - 1, -1, -1), "Training dos"):
                encoded = self._encoder(training.simulator, t, observations[t])
                free, earned = allowed[t] & (rewards[t] > self._floor), rollouts.carried(t, earned)
                gain = (rewards[t] - earned) * free
                x = torch.from_numpy(encoded)
                gains = torch.from_numpy(gain / (gain.std() or np.abs(gain).max() or 1)).float()
                optimiser = torch.optim.Adam(net.parameters(), self.learning_rate)
                for step in range(updates):
                    optimiser.param_groups[0]["lr"] = self.learning_rate * (1 - step / updates)
                    rows = torch.from_numpy(rng.integers(len(x), size=_BATCH))
                    logits, batch_gains = net(x[rows])[:, 0], gains[rows]
                    if step < _CONVEX_SHARE * updates:
                        # A convex stand-in with the same best decisions. Alone, the paper's
                        # objective saturates at "never stop" where stopping is rarely right.
                        loss = (
                            batch_gains.abs() * nn.functional.softplus(-logits * batch_gains.sign())
                        ).mean()
                    else:
                        loss = -(torch.sigmoid(logits) * batch_gains).mean()
                    optimiser.zero_grad()
                    loss.backward()
                    optimiser.step()
                self._networks.insert(0, Network.of(net))
                stop = (self._networks[0](encoded) > 0) & free
                earned = np.where(stop, rewards[t], earned)

    def stops(self, t: int, observations: Array) -> Array:
        simulator = simulator_of(self)
        logits = self._networks[t](self._encoder(simulator, t, observations))
        return (logits > 0) & (observations[:, REWARD] > self._floor)

    def export(self) -> dict[str, Any]:
        networks = [network.export() for network in self._networks]
        return {"encoder": self._encoder.export(), "floor": self._floor, "networks": networks}

    def restore(self, stored: dict[str, Any]) -> None:
        self._encoder, self._floor = Encoder.restored(stored["encoder"]), float(stored["floor"])
        self._networks = [Network.restored(network) for network in stored["networks"]]
