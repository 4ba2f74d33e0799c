"""Any Stable-Baselines3 algorithm for discrete actions, as an agent."""

import copy
from dataclasses import dataclass, field
from typing import Any

from stopenv import StopEnvError
from stopenv.toolkit import import_extra, unknown
from stopenv_agents.neural.reinforcement import ReinforcementAgent

_OWN = ("A2C", "DQN", "PPO")  # the algorithms of Stable-Baselines3 that take discrete actions


@dataclass(eq=False)
class SB3Agent(ReinforcementAgent):
    """Trains any Stable-Baselines3 algorithm: a class, or the name of one of its own.

    `options` go to the algorithm. It trains on the same shaped episodes as `ppo`. A model that is
    trained already needs no adapter: pass it to `compare` as it is.
    """

    algorithm: Any = "PPO"
    options: dict[str, Any] = field(default_factory=dict)

    _lanes = 16
    _default_timesteps = (20_000, 100_000, 1_000_000)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.algorithm) and self.algorithm not in _OWN:
            raise unknown("algorithm", self.algorithm, _OWN)

    def _algorithm(self, episodes: Any, horizon: int, **common: Any) -> Any:
        algorithm = self.algorithm
        if isinstance(algorithm, str):
            algorithm = getattr(import_extra("stable_baselines3"), algorithm)
        options = {"policy": "MlpPolicy", "policy_kwargs": {"net_arch": [self.width] * 2}, **common}
        if self.learning_rate:
            options["learning_rate"] = self.learning_rate
        try:
            return algorithm(env=episodes, **options | self.options)
        except (TypeError, AssertionError) as error:
            raise StopEnvError(f"{algorithm.__name__} refused its options: {error}") from None

    def _snapshot(self, model: Any) -> Any:
        policy = copy.deepcopy(model.policy.state_dict())
        frozen = type(model.policy)(**model.policy._get_constructor_parameters())
        frozen.load_state_dict(policy)
        return lambda encoded: frozen.predict(encoded, deterministic=True)[0]

    def export(self) -> dict[str, Any]:
        raise StopEnvError(
            "An arbitrary Stable-Baselines3 model cannot be saved without pickle. "
            "The agents ppo, dqn and a2c can."
        )
