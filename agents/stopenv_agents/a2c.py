"""Advantage actor-critic, from Stable-Baselines3."""

from dataclasses import dataclass
from typing import Any

from stopenv_agents.neural.reinforcement import ReinforcementAgent, lean_to_continue


@dataclass(eq=False, kw_only=True)
class A2CAgent(ReinforcementAgent):
    """Stable-Baselines3's A2C, with shaped rewards and exploring starts."""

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
        return lean_to_continue(model, horizon)
