"""Deep Q-learning, from Stable-Baselines3."""

from dataclasses import dataclass
from typing import Any

from stopenv_agents.neural.network import Network
from stopenv_agents.neural.reinforcement import ReinforcementAgent


@dataclass(eq=False, kw_only=True)
class DQNAgent(ReinforcementAgent):
    """Stable-Baselines3's DQN, with shaped rewards and exploring starts."""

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
            target_update_interval=self._lanes * 10,
            exploration_fraction=0.2,
            exploration_final_eps=0.2,
            policy_kwargs={"net_arch": [self.width, self.width]},
            **common,
        )

    def _snapshot(self, model: Any) -> Network:
        return Network.of(model.policy.q_net.q_net)
