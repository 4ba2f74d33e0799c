"""How the level moves from one date to the next.

A motion has `move`, which turns a draw of its `noise` into the next level, and `density`, which
states the same law for the oracle. One with finitely many outcomes also lists them.
"""

from dataclasses import dataclass

import numpy as np
from scipy import stats

# For each noise, its law in scipy and its draw in numpy, which take the same parameters.
_NOISES = {
    "normal": (stats.norm, lambda rng, n: rng.normal(size=n)),
    "uniform": (stats.uniform, lambda rng, n: rng.random(n)),
    "exponential": (stats.expon, lambda rng, n: rng.exponential(size=n)),
    "lognormal": (stats.lognorm, lambda rng, n, s: rng.lognormal(0, s, n)),
    "student": (stats.t, lambda rng, n, freedom: rng.standard_t(freedom, n)),
    "pareto": (stats.lomax, lambda rng, n, power: rng.pareto(power, n)),
    "binomial": (stats.binom, lambda rng, n, trials, p: rng.binomial(trials, p, n)),
    "die": (stats.randint, lambda rng, n, low, high: low + rng.choice(high - low, n)),
    "poisson": (stats.poisson, lambda rng, n, mean: rng.poisson(mean, n)),
    "geometric": (stats.geom, lambda rng, n, p: rng.geometric(p, n)),
}


@dataclass(frozen=True)
class Noise:
    name: str
    parameters: tuple = ()

    def __str__(self):
        return self.name + (f"({', '.join(map(str, self.parameters))})" * bool(self.parameters))

    @property
    def scipy(self):
        return _NOISES[self.name][0]

    @property
    def discrete(self):
        return isinstance(self.scipy, stats.rv_discrete)

    @property
    def heavy(self):
        return self.name in ("student", "pareto", "lognormal")

    def draw(self, rng, n=None):
        return _NOISES[self.name][1](rng, n, *self.parameters)

    def density(self, z):
        """The density, up to a constant factor. The common ones are written out for speed."""
        if self.name == "normal":
            return np.exp(-0.5 * np.minimum(z * z, 1000))
        if self.name == "student":
            (freedom,) = self.parameters
            return (1 + z * z / freedom) ** (-(freedom + 1) / 2)
        return (self.scipy.pmf if self.discrete else self.scipy.pdf)(z, *self.parameters)


@dataclass(frozen=True)
class Walk:
    """The next level is `memory * x + drift + spread * z`. With no memory these are offers."""

    noise: Noise
    memory: float = 1
    drift: float = 0
    spread: float = 1

    def __str__(self):
        kind = {0: "offers", 1: "walk"}.get(self.memory, "autoregression")
        return f"{self.noise} {kind}"

    @property
    def discrete(self):
        return self.noise.discrete

    @property
    def finite(self):
        return self.noise.name in ("binomial", "die")

    def move(self, t, x, z):
        return self.memory * x + self.drift + self.spread * z

    def density(self, t, x, y):
        x = x if self.memory else x[:1]  # all rows are the same
        return self.noise.density((y - self.memory * x[:, None] - self.drift) / self.spread)

    def outcomes(self, t, x):
        low, high = self.noise.scipy.support(*self.noise.parameters)
        draws = np.arange(low, high + 1)
        chances = self.noise.density(draws)
        return [(p, self.move(t, x, z)) for p, z in zip(chances, draws, strict=True)]


@dataclass(frozen=True)
class Chain:
    """A Markov chain on the levels `0..k-1`."""

    matrix: tuple
    noise = Noise("uniform")
    discrete = finite = True

    def __str__(self):
        return f"chain of {len(self.matrix)}"

    def move(self, t, x, z):
        ladder = np.cumsum(self.matrix, axis=1)[np.asarray(x, int), :-1]
        return (np.asarray(z)[..., None] >= ladder).sum(axis=-1)

    def density(self, t, x, y):
        return np.array(self.matrix)[np.ix_(x.astype(int), y.astype(int))]

    def outcomes(self, t, x):
        rows = np.array(self.matrix)[x.astype(int)]
        return [(chances, np.full(len(x), y)) for y, chances in enumerate(rows.T)]


class Tosses:
    """A walk of ±1 from 0, whose chance to go `up` depends on the date and the level."""

    noise = Noise("uniform")
    discrete = finite = True

    def move(self, t, x, z):
        return x + 2 * (z < self.up(t, x)) - 1

    def density(self, t, x, y):
        up, step = self.up(t, x)[:, None], y - x[:, None]
        return up * (step == 1) + (1 - up) * (step == -1)

    def outcomes(self, t, x):
        return [(self.up(t, x), x + 1), (1 - self.up(t, x), x - 1)]


@dataclass(frozen=True)
class Coin(Tosses):
    """The tosses of one of two equally likely coins.

    The date and the level give the posterior, so to an observer it is a Markov chain.
    """

    biases: tuple

    def __str__(self):
        return "walk by one of two coins"

    def up(self, t, x):
        first, second = (p ** ((t + x) / 2) * (1 - p) ** ((t - x) / 2) for p in self.biases)
        return (first * self.biases[0] + second * self.biases[1]) / (first + second)


@dataclass(frozen=True)
class Deck(Tosses):
    """Cards of +1 and -1, dealt without replacement. The date and the level give those left."""

    highs: int
    lows: int

    def __str__(self):
        return f"deck of {self.highs} and {self.lows}"

    @property
    def cards(self):
        return [1] * self.highs + [-1] * self.lows

    def up(self, t, x):
        # The grid also holds levels that no deal reaches.
        return np.clip((self.highs - (t + x) / 2) / (self.highs + self.lows - t), 0, 1)
