"""Training a Stable-Baselines3 algorithm on a stopping or switching problem."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar

from pydantic import Field

from stopenv import Agent, Training
from stopenv.toolkit import Array, Checked, import_extra, simulator_of, stage
from stopenv_agents.neural.network import Network, reproducible_torch
from stopenv_agents.neural.tasks import task_for

_CHECKPOINTS = 16  # how often the greedy policy is scored during a training
_CHECKED_ROWS = 200_000  # the paths times dates on which a checkpoint is scored
_FEWEST_CHECKED_PATHS = 100  # however long the horizon is
_LEAST_RATE_SHARE = 0.02  # the learning rate decays to this share of its first value


@dataclass(eq=False, kw_only=True)
class ReinforcementAgent(Checked, Agent):
    """Trains for `timesteps` on shaped episodes, and keeps the best greedy checkpoint."""

    timesteps: Annotated[int, Field(ge=1, le=10**10)] | None = None
    learning_rate: Annotated[float, Field(gt=0, le=1)] | None = None
    width: Annotated[int, Field(ge=1, le=1_024)] = 64

    remembers = True
    _num_envs: ClassVar[int] = 128
    _default_timesteps: ClassVar[tuple[int, int, int]] = (100_000, 500_000, 3_000_000)

    def __post_init__(self) -> None:
        super().__post_init__()
        import_extra("stable_baselines3")

    @abstractmethod
    def _algorithm(self, episodes: Any, horizon: int, **common: Any) -> Any:
        """Create the untrained model. `horizon` is the expected number of dates between stops."""

    def _snapshot(self, model: Any) -> Any:
        """Copy the greedy policy, as a function of encoded rows that is positive to stop."""
        return Network.of([*model.policy.mlp_extractor.policy_net, model.policy.action_net])

    def learn(self, training: Training) -> None:
        from stable_baselines3.common.logger import Logger

        simulator = training.simulator
        if not (horizon := simulator.graph.decisions):
            return
        timesteps = self.timesteps or training.by_effort(*self._default_timesteps)
        rollouts = training.rollouts(training.affordable(max(timesteps // horizon, 2)))
        self._task = task = task_for(simulator).fitted(simulator, rollouts)
        encoded = task.encoder.paths(simulator, rollouts.observations)
        episodes = task.episodes(encoded, rollouts, self._num_envs, training.rng("episodes"))
        seed = int(training.rng("model").integers(2**31))
        checked = slice(max(_CHECKED_ROWS // horizon, _FEWEST_CHECKED_PATHS))

        def checkpoint() -> None:
            policy = self._snapshot(model)
            earned = task.earned(policy, encoded, rollouts, checked)
            if all(earned >= earlier for _, earlier in training.curve):
                self._policy = policy
            training.curve.append((int(model.num_timesteps), earned))

        def after_step(*scopes: Any) -> bool:
            if model.num_timesteps >= len(training.curve) * timesteps / _CHECKPOINTS:
                checkpoint()
                report(model.num_timesteps / timesteps)
            return True

        with reproducible_torch(seed), stage(f"Training {type(self).__name__}") as report:
            # The episodes hold the discount: any gamma under 1 would apply it again.
            model = self._algorithm(episodes, task.spacing, gamma=1.0, seed=seed, device="cpu")
            model.set_logger(Logger(None, []))  # the default logger makes a folder
            model.learn(timesteps, callback=after_step)
            checkpoint()

    def stops(self, t: int, observations: Array) -> Array:
        simulator_of(self)  # raises if the agent is not fitted
        return self._task.decide(self._policy, t, observations)

    def export(self) -> dict[str, Any]:
        if not simulator_of(self).graph.decisions:
            return {}
        return self._task.export() | {"network": self._policy.export()}

    def restore(self, stored: dict[str, Any]) -> None:
        if (simulator := simulator_of(self)).graph.decisions:
            self._task = task_for(simulator).restored(simulator, stored)
            self._policy = Network.restored(stored["network"])

    def _decaying(self, default: float) -> Any:
        """Return a linear decay of the learning rate, from the setting or else `default`."""
        rate = self.learning_rate or default
        return lambda remaining: rate * max(remaining, _LEAST_RATE_SHARE)


def bias_to_continue(model: Any, horizon: int) -> Any:
    """Bias a new actor to stop about once in `horizon` dates, and not on every second date."""
    model.policy.action_net.bias.data[0] = math.log(max(horizon / 2, 1))
    return model
