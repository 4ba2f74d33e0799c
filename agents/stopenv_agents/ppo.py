"""Proximal policy optimisation, from Stable-Baselines3."""

from dataclasses import dataclass
from typing import Any

from stopenv_agents.neural.reinforcement import ReinforcementAgent, lean_to_continue


@dataclass(eq=False, kw_only=True)
class PPOAgent(ReinforcementAgent):
    """Stable-Baselines3's PPO, with shaped rewards and exploring starts."""

    _lanes = 256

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
        return lean_to_continue(model, horizon)
