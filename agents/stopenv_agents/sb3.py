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
    """Any Stable-Baselines3 algorithm for discrete actions, trained as an agent.

    It is registered as `sb3`, and needs the `rl` extra. It trains on the same shaped episodes as
    `PPOAgent`, but with the algorithm's own default hyperparameters. It cannot be saved, since an
    arbitrary model needs pickle.

    A model that is already trained does not need this class: pass it to `compare` or `evaluate` as
    it is.

    Parameters
    ----------
    algorithm : {"PPO", "A2C", "DQN"} or type, default "PPO"
        The name of one of Stable-Baselines3's algorithms, or a class with the same interface.
    options : dict, optional
        Keyword arguments for the algorithm. They override those that stopenv sets, such as
        `policy_kwargs`.
    timesteps : int, optional
        The number of env steps to train for, from 1 to 10^10. By default it is 20,000, 100,000 or
        1,000,000 by the effort.
    learning_rate : float, optional
        A constant learning rate, above 0 and at most 1. By default it is the algorithm's own.
    width : int, default 64
        The number of units in each of the two hidden layers, from 1 to 1,024.

    Raises
    ------
    StopEnvError
        If a setting is out of range, the algorithm's name is unknown, or Stable-Baselines3 is not
        installed. Fitting raises it if the algorithm refuses its `options`.
    """

    algorithm: Any = "PPO"
    options: dict[str, Any] = field(default_factory=dict)

    _num_envs = 16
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
            raise StopEnvError(
                f"{algorithm.__name__} could not be created: {error}. Check the agent's `options`, "
                "and that the algorithm takes discrete actions."
            ) from None

    def _snapshot(self, model: Any) -> Any:
        policy = copy.deepcopy(model.policy.state_dict())
        frozen = type(model.policy)(**model.policy._get_constructor_parameters())
        frozen.load_state_dict(policy)
        return lambda encoded: frozen.predict(encoded, deterministic=True)[0]

    def export(self) -> dict[str, Any]:
        raise StopEnvError(
            "An arbitrary Stable-Baselines3 model cannot be saved without pickle. "
            "Use the agent ppo, dqn or a2c if you need to save the policy."
        )
