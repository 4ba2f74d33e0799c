"""Training a Stable-Baselines3 algorithm on a stopping problem."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field

from stopenv import Agent, Training
from stopenv.toolkit import REWARD, Array, Checked, import_extra, simulator_of, stage
from stopenv_agents.neural.encoding import Encoder, with_rights
from stopenv_agents.neural.network import Network, reproducible_torch

_CHECKPOINTS = 16  # how often the greedy policy is scored during a training
_CHECKED_ROWS = 200_000  # the paths times dates on which a checkpoint is scored
_FEWEST_CHECKED_PATHS = 100  # however long the horizon is
_LEAST_RATE_SHARE = 0.02  # the learning rate decays to this share of its first value


@dataclass(eq=False, kw_only=True)
class ReinforcementAgent(Checked, Agent):
    """Trains for `timesteps` on `TrainingEpisodes`, and keeps the best greedy checkpoint."""

    timesteps: Annotated[int, Field(ge=1, le=10**10)] | None = None
    learning_rate: Annotated[float, Field(gt=0, le=1)] | None = None
    width: Annotated[int, Field(ge=1, le=1_024)] = 64

    remembers = True
    _lanes: ClassVar[int] = 128
    _default_timesteps: ClassVar[tuple[int, int, int]] = (100_000, 500_000, 3_000_000)

    def __post_init__(self) -> None:
        super().__post_init__()
        import_extra("stable_baselines3")

    @abstractmethod
    def _algorithm(self, episodes: Any, horizon: int, **common: Any) -> Any:
        """The untrained model."""

    def _snapshot(self, model: Any) -> Any:
        """The greedy policy now: a function of encoded rows, positive where they stop."""
        return Network.of([*model.policy.mlp_extractor.policy_net, model.policy.action_net])

    def learn(self, training: Training) -> None:
        from stable_baselines3.common.logger import Logger

        from stopenv_agents.neural.episodes import TrainingEpisodes

        rights = training.simulator.rights
        if not (horizon := rights.decisions):
            return
        timesteps = self.timesteps or training.by_effort(*self._default_timesteps)
        observations, allowed = training.sample_with_mask(
            training.affordable(max(timesteps // horizon, 2))
        )
        self._encoder = Encoder.fitted(training.simulator, observations)
        encoded = self._encoder.paths(training.simulator, observations)
        rewards = observations[..., REWARD]
        self._floor = -np.inf if rights.several else float(rewards[-1].min())
        episodes = TrainingEpisodes(
            encoded, rewards, allowed, rights, self._lanes, training.rng("episodes")
        )
        seed = int(training.rng("model").integers(2**31))
        checked = slice(max(_CHECKED_ROWS // horizon, _FEWEST_CHECKED_PATHS))

        def checkpoint() -> None:
            policy = self._snapshot(model)
            earned = self._earned(
                policy, encoded[:, checked], np.where(allowed, rewards, -np.inf)[:, checked]
            )
            if all(earned >= earlier for _, earlier in training.curve):
                self._policy = policy
            training.curve.append((int(model.num_timesteps), earned))

        def after_step(*scopes: Any) -> bool:
            if model.num_timesteps >= len(training.curve) * timesteps / _CHECKPOINTS:
                checkpoint()
                report(model.num_timesteps / timesteps)
            return True

        with reproducible_torch(seed), stage(f"Training {type(self).__name__}") as report:
            # Rewards are already discounted: any gamma under 1 would discount them again.
            model = self._algorithm(
                episodes, horizon // rights.levels, gamma=1.0, seed=seed, device="cpu"
            )
            model.set_logger(Logger(None, []))  # the default logger makes a folder
            model.learn(timesteps, callback=after_step)
            checkpoint()

    def stops(self, t: int, observations: Array) -> Array:
        simulator = simulator_of(self)
        encoded, held = (
            self._encoder(simulator, t, observations),
            simulator.rights.held(observations),
        )
        return self._wants(self._policy, t, encoded, observations[:, REWARD], held)

    def export(self) -> dict[str, Any]:
        if not simulator_of(self).rights.decisions:
            return {}
        return {
            "encoder": self._encoder.export(),
            "network": self._policy.export(),
            "floor": self._floor,
        }

    def restore(self, stored: dict[str, Any]) -> None:
        if simulator_of(self).rights.decisions:
            self._encoder, self._floor = Encoder.restored(stored["encoder"]), float(stored["floor"])
            self._policy = Network.restored(stored["network"])

    def _wants(self, policy: Any, t: int, encoded: Array, rewards: Array, held: Array) -> Array:
        rights = simulator_of(self).rights
        floors = rights.floors(self._floor)[rights.level(held)]
        return (policy(with_rights(encoded, rights, t, held)) > 0) & (rewards > floors)

    def _earned(self, policy: Any, encoded: Array, rewards: Array) -> float:
        rights, n = simulator_of(self).rights, rewards.shape[1]
        earned, held = np.zeros(n), rights.fresh(n)
        for t, reward in enumerate(rewards):
            wanted = self._wants(policy, t, encoded[t], reward, held)
            uses = rights.uses(t, held, wanted) & (held[:, 0] > 0)
            earned[uses] += reward[uses]
            held = rights.after(held, uses)
        return float(earned.mean())

    def _decaying(self, default: float) -> Any:
        rate = self.learning_rate or default
        return lambda remaining: rate * max(remaining, _LEAST_RATE_SHARE)


def lean_to_continue(model: Any, horizon: int) -> Any:
    """Start an actor at about one stop in a horizon, not one in two dates."""
    model.policy.action_net.bias.data[0] = math.log(max(horizon / 2, 1))
    return model
