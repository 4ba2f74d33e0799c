"""Deep Q-learning, from Stable-Baselines3."""

from dataclasses import dataclass
from typing import Any

from stopenv_agents.neural.network import Network
from stopenv_agents.neural.reinforcement import ReinforcementAgent


@dataclass(eq=False, kw_only=True)
class DQNAgent(ReinforcementAgent):
    """Deep Q-learning (DQN) from Stable-Baselines3, set up for stopping problems.

    It is registered as `dqn`, and needs the `rl` extra. It trains on the same shaped episodes as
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
        from stable_baselines3 import DQN

        # DQN's Huber loss learns a mean only where errors are under 1, and a median beyond.
        episodes.reward_scale = 0.25
        return DQN(
            "MlpPolicy",
            episodes,
            learning_rate=self._decaying(3e-3),
            buffer_size=200_000,
            learning_starts=2_000,
            batch_size=512,
            train_freq=1,
            target_update_interval=self._num_envs * 10,
            exploration_fraction=0.2,
            exploration_final_eps=0.2,
            policy_kwargs={"net_arch": [self.width, self.width]},
            **common,
        )

    def _snapshot(self, model: Any) -> Network:
        return Network.of(model.policy.q_net.q_net)
