"""Proximal policy optimisation, from Stable-Baselines3."""

from dataclasses import dataclass
from typing import Any

from stopenv_agents.neural.reinforcement import ReinforcementAgent, bias_to_continue


@dataclass(eq=False, kw_only=True)
class PPOAgent(ReinforcementAgent):
    """Proximal policy optimisation (PPO) from Stable-Baselines3, set up for stopping problems.

    It is registered as `ppo`, and needs the `rl` extra. It also plays several stops and switching.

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

    Notes
    -----
    The agent trains on a batched `VecEnv` whose episodes are drawn from simulated paths, with
    `gamma=1`. A problem's discount ends the episodes by chance instead. These measures make
    learning easier, and leave the best policy as it is:

    - Continuing pays the change in the reward. A switch also pays the change in a linear estimate
      of the mode's value.
    - Most episodes start at a random date.
    - The actor starts with a bias towards continuing.
    - The greedy policy is scored on the training paths about 17 times, and the best is kept.
    """

    _num_envs = 256

    def _algorithm(self, episodes: Any, horizon: int, **common: Any) -> Any:
        from stable_baselines3 import PPO

        model = PPO(
            "MlpPolicy",
            episodes,
            learning_rate=self._decaying(3e-3),
            n_steps=32,
            batch_size=1_024,
            n_epochs=4,
            gae_lambda=0.8,
            policy_kwargs={"net_arch": [self.width, self.width]},
            **common,
        )
        return bias_to_continue(model, horizon)
