"""A law written as an ordinary Gymnasium env, one episode at a time."""

import gymnasium
import numpy as np
from gymnasium import spaces

from generated.draws import EVENTS
from generated.writings import Writing, secret


def _env_of(law, style):
    """The law stays outside the attributes, as a user's constants do."""
    names = ("date", "level", "struck")[: 2 + bool(law.rare)]
    number = spaces.Box(-np.inf, np.inf, (), np.float64)
    space = {
        "array": spaces.Box(-np.inf, np.inf, (len(names),), style.dtype),
        "dict": spaces.Dict(dict.fromkeys(names, number)),
        "tuple": spaces.Tuple([number] * len(names)),
    }[style.layout]

    class Generated(gymnasium.Env):
        horizon = law.horizon

        def __init__(self):
            self.action_space, self.observation_space = spaces.Discrete(2), space

        def reset(self, *, seed=None, options=None):
            super().reset(seed=seed)
            self.t, self.x, self.struck = -law.scattered, float(law.start), False
            if style.hidden:
                self.cause = float(secret(law, style, self.generator()))
            if law.scattered:
                self.move()
            return self.observation(), {}

        def step(self, action):
            if self.t == law.horizon or (action == 1 and law.may_stop(self.t, self.x)):
                return self.observation(), self.payoff(), True, False, {}
            reward = law.earns(self.x)
            self.move()
            ended = not law.running(self.x)
            return self.observation(), reward + (self.payoff() if ended else 0), ended, False, {}

        def generator(self):
            return self.np_random if style.source == "np_random" else np.random

        def move(self):
            rng, t, x = self.generator(), self.t, self.x
            z = law.motion.noise.draw(rng)
            y = x + 2 * (z < self.cause) - 1 if style.hidden == "coin" else law.motion.move(t, x, z)
            if style.hidden == "limit":
                if y < x:  # or the highest level so far would tell more than today's does
                    self.cause = float(secret(law, style, rng, level=y))
                y = y if y < self.cause else law.floor
            elif (law.hazard or law.limit) and rng.random() >= law.survival(x, y):
                y = law.floor
            if law.rare and law.rare.on(t) and law.rare.reaches(x):
                self.struck |= bool(EVENTS[style.event](law.rare.chance, rng, None))
            if style.hidden == "bonus":
                self.cause = float(secret(law, style, rng))
            self.t, self.x = t + 1, float(law.settled(y))

        def payoff(self):
            bonus = law.scale * self.cause if style.hidden == "bonus" else 0
            return float(law.reward(self.t, self.x, self.struck) + bonus)

        def observation(self):
            values = (self.t, self.x * style.unit, self.struck)[: len(names)]
            if style.layout == "array":
                return np.array(values, style.dtype)
            return dict(zip(names, values, strict=True)) if style.layout == "dict" else values

    return Generated()


class Env(Writing):
    markov = False

    def __init__(self, law, style):
        super().__init__(law, style)
        self.problem = _env_of(law, style)

    def seen(self, t, x, struck):
        """The env's observation, what it has paid so far, and whether it has ended."""
        own = np.column_stack([np.full(len(x[-1]), t), super().seen(t, x, struck)])
        paid = sum((self.law.earns(level) for level in x[:-1]), np.zeros(len(own)))
        return np.column_stack([own.astype(self.style.dtype), paid, ~self.law.running(x[-1])])

    def read(self, t, seen):
        seen = [*seen.values()] if isinstance(seen, dict) else seen
        return super().read(t, np.array(seen[1:], float))
