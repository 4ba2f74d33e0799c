"""One problem and two agents. After `pip install examples/plugin`:

stopenv compare parking/Parking-v0 --agents expansion,one-threshold,rollout
"""

from dataclasses import dataclass

import numpy as np

import stopenv


@dataclass
class Parking(stopenv.Problem):
    """Drive past spaces, and take a free one near the door."""

    free: float = 0.15
    door: int = 20
    horizon: int = 30

    def initial(self, n, rng):
        return rng.random(n) < self.free

    def advance(self, t, state, rng):
        return self.initial(len(state), rng)

    def reward(self, t, state):
        return np.where(state, -abs(t - self.door), -50)


class OneThreshold(stopenv.Agent):
    """Stops at the first reward over one fixed level."""

    def learn(self, training):
        rewards = training.sample(training.affordable(20_000))[..., 1]

        def earned(level):
            stops = rewards >= level
            stops[-1] = True
            return rewards[stops.argmax(axis=0), np.arange(rewards.shape[1])].mean()

        self.level = max(np.quantile(rewards, np.linspace(0.5, 1, 101)), key=earned)

    def stops(self, t, observations):
        return observations[:, 1] >= self.level


@dataclass
class Rollout(stopenv.Planner):
    """Stops unless `OneThreshold`, played on simulated futures, would earn more by going on."""

    futures: int = 32

    def learn(self, training):
        self.base = OneThreshold()
        self.base.learn(training)

    def decide(self, t, history):
        later = history.clone_and_continue(self.futures, date=t).rewards[:, t + 1 :]
        stops = later >= self.base.level
        stops[:, -1] = True
        earned = later[np.arange(len(later)), stops.argmax(axis=1)]
        return history.rewards[:, t] >= earned.reshape(len(history), -1).mean(axis=1)


stopenv.register("parking/Parking-v0", Parking)
stopenv.register_agent("one-threshold", OneThreshold)
stopenv.register_agent("rollout", Rollout)
