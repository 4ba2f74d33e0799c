"""Advantage actor-critic, from Stable-Baselines3."""

from dataclasses import dataclass
from typing import Any

from stopenv_agents.neural.reinforcement import ReinforcementAgent, bias_to_continue


@dataclass(eq=False, kw_only=True)
class A2CAgent(ReinforcementAgent):
    """Advantage actor-critic (A2C) from Stable-Baselines3, set up for stopping problems.

    It is registered as `a2c`, and needs the `rl` extra. It trains on the same shaped episodes as
    `PPOAgent`, and also plays several stops and switching.

    Parameters
    ----------
    timesteps : int, optional
        The number of env steps to train for, from 1 to 10^10. By default it is 100,000, 500,000 or
        3,000,000 by the effort.
    learning_rate : float, optional
        The first learning rate, above 0 and at most 1; by default 0.003. It falls linearly to 2% of
        that.
    width : int, default 64
        The number of units in each of the two hidden layers, from 1 to 1,024.

    Raises
    ------
    StopEnvError
        If a setting is out of range, or Stable-Baselines3 is not installed.
    """

    def _algorithm(self, episodes: Any, horizon: int, **common: Any) -> Any:
        from stable_baselines3 import A2C

        model = A2C(
            "MlpPolicy",
            episodes,
            learning_rate=self._decaying(3e-3),
            n_steps=4,
            gae_lambda=0.8,
            normalize_advantage=True,
            use_rms_prop=False,
            policy_kwargs={"net_arch": [self.width, self.width]},
            **common,
        )
        return bias_to_continue(model, horizon)
