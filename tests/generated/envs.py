"""A law written as an ordinary Gymnasium env, one episode at a time."""

import numpy as np
from gymnasium import spaces

from generated.draws import EVENTS
from generated.motions import Deck
from generated.streams import STREAMS
from generated.writings import Writing, secret

# How `reset` may keep an episode's noise. A generator expression draws late, but cannot be copied.
AHEAD = ("array", "popped list", "path", "generator")


def _env_of(law, style):
    """The law stays outside the attributes, as a user's constants do."""
    names = ("date", "level", "struck")[: 2 + bool(law.rare)]
    number = spaces.Box(-np.inf, np.inf, (), np.float64)
    space = {
        "array": spaces.Box(-np.inf, np.inf, (len(names),), style.dtype),
        "dict": spaces.Dict(dict.fromkeys(names, number)),
        "tuple": spaces.Tuple([number] * len(names)),
    }[style.layout]
    is_deck, steps = isinstance(law.motion, Deck), law.horizon + law.scattered
    may_drop = (law.hazard or law.limit) and style.hidden != "limit" and not style.lifetime
    needs = ["move"] + ["drop"] * bool(may_drop) + ["event"] * bool(law.rare)
    stake = law.deviation() / 2 if style.lottery else 0

    class Generated(STREAMS[style.source]):
        horizon = law.horizon

        def __init__(self):
            super().__init__()
            self.action_space, self.observation_space = spaces.Discrete(2), space

        def reset(self, *, seed=None, options=None):
            super().reset(seed=seed)
            self.restart()
            if style.hidden:
                self.cause = float(secret(law, style, self.generator()))
            if style.lifetime:
                self.lifetime = int(self.generator().geometric(law.hazard))
            if is_deck:
                self.pile = law.motion.cards
            if style.ahead:
                self.noise = {name: self.stock(name) for name in needs}
            if style.ahead == "path":
                self.lay_path()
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

        def restart(self):
            self.t, self.x, self.struck = -law.scattered, float(law.start), False

        def draw(self, name, n=None):
            """One new draw, or those of all `n` steps in one call."""
            rng = self.generator()
            if name == "event":
                return EVENTS[style.event](law.rare.chance, rng, n)
            if name == "drop":
                return rng.random(n)
            if not is_deck:
                return law.motion.noise.draw(rng, n)
            if n is None:
                return self.pile.pop(rng.choice(len(self.pile)))
            if style.ahead == "array":
                return rng.permutation(self.pile)
            rng.shuffle(self.pile)
            return self.pile

        def stock(self, name):
            """The draws of one name for a whole episode, as the env keeps them."""
            singly = (self.draw(name) for _ in range(steps))
            if style.ahead == "generator":
                return singly
            drawn = list(singly) if style.looped else self.draw(name, steps)
            if style.ahead == "popped list":
                return drawn if isinstance(drawn, list) else drawn.tolist()
            return np.asarray(drawn)

        def take(self, name):
            """The draw that this step uses."""
            if not style.ahead:
                return self.draw(name)
            if style.ahead == "generator":
                return next(self.noise[name])
            if style.ahead == "popped list":
                return self.noise[name].pop()
            return self.noise[name][self.t + law.scattered]

        def lay_path(self):
            """Turns the noise into levels and flags, and keeps only those."""
            states = []
            for _ in range(steps):
                if law.running(self.x):
                    self.x, self.struck = self.successor()
                self.t += 1
                states.append((self.x, self.struck))
            self.levels, self.flags = map(np.array, zip(*states, strict=True))
            del self.noise
            self.restart()

        def successor(self):
            t, x, struck, z = self.t, self.x, self.struck, self.take("move")
            if style.hidden == "coin":
                y = x + 2 * (z < self.cause) - 1
            else:
                y = x + z if is_deck else law.motion.move(t, x, z)
            if style.hidden == "limit":
                if y < x:  # or the highest level so far would tell more than today's does
                    self.cause = float(secret(law, style, self.generator(), level=y))
                y = y if y < self.cause else law.floor
            elif style.lifetime:
                y = y if t + law.scattered + 1 < self.lifetime else law.floor
            elif may_drop and self.take("drop") >= law.survival(x, y):
                y = law.floor
            if law.rare and law.rare.on(t) and law.rare.reaches(x):
                struck |= bool(self.take("event"))
            return float(law.settled(y)), struck

        def move(self):
            if style.ahead == "path":
                at = self.t + law.scattered
                self.x, self.struck = float(self.levels[at]), bool(self.flags[at])
            else:
                self.x, self.struck = self.successor()
            if style.hidden == "bonus":
                self.cause = float(secret(law, style, self.generator()))
            self.t += 1

        def payoff(self):
            luck = law.scale * self.cause if style.hidden == "bonus" else 0
            if style.lottery:
                luck += 3 * stake if self.generator().random() < 0.25 else -stake
            return float(law.reward(self.t, self.x, self.struck) + luck)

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
