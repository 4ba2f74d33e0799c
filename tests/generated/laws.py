"""A stopping problem as plain data, apart from any way of writing it.

The state is a level `x`, and a flag `struck` that says whether the rare event has happened.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr

from generated.motions import Chain, Tosses, Walk

# Each is a function of the level less the strike, and is smooth except at 0.
SHAPES = {
    "line": lambda d: d,
    "call": lambda d: np.maximum(d, 0),
    "put": lambda d: np.maximum(-d, 0),
    "square": lambda d: np.maximum(d, 0) ** 2,
    "growth": lambda d: np.maximum(np.expm1(0.3 * d), 0),
    "digital": lambda d: 1.0 * (d > 0),
    "wave": np.sin,
}


@dataclass(frozen=True)
class Rare:
    """An event in a step, which adds `size` to every later reward."""

    chance: float
    size: float
    date: int | None = None  # the only date from which a step can have it
    beyond: float | None = None  # the level past which a step can have it
    side: int = 1  # whether that is above the level, or with -1 below it

    def __str__(self):
        where = "at every date" if self.date is None else f"at date {self.date} only"
        where = where if self.beyond is None else "in far states"
        return f"rare {'prize' if self.size > 0 else 'loss'} ({self.chance:.0e}) {where}"

    def on(self, t):
        return t >= 0 and self.date in (None, t)

    def reaches(self, x):
        return self.beyond is None or self.side * (x - self.beyond) > 0


@dataclass(frozen=True)
class Cliff:
    """A prize for stopping above a far level, or a loss for stopping below one."""

    level: float
    size: float

    def __str__(self):
        return f"rare {'prize above' if self.size > 0 else 'loss below'} {self.level:.3g}"

    def pays(self, x):
        return self.size * (x > self.level if self.size > 0 else x < self.level)


@dataclass(frozen=True)
class Rights:
    count: int
    refraction: int = 1
    at_least: int = 0

    def __str__(self):
        return f"rights {self.count}, refraction {self.refraction}, at_least {self.at_least}"


@dataclass(frozen=True)
class Law:
    horizon: int
    motion: Walk | Chain | Tosses
    start: float = 0
    scattered: bool = False  # whether date 0 is one step after `start`

    # An episode ends by falling to the floor, and then stays there.
    floor: float | None = None
    hazard: float = 0.0  # the chance in each step of dropping to the floor
    limit: tuple | None = None  # the mean and deviation of a normal level past which it drops
    stride: float | None = None  # if given, the limit acts as if each step were of this length
    terminates: bool = False  # whether reaching the floor forces the stop

    shape: str = "line"
    strike: float = 0.0
    salvage: float | None = None  # what stopping at the floor pays, if not what the shape says
    discount: float = 1.0
    cost: float = 0.0  # for each date
    rare: Rare | None = None
    cliff: Cliff | None = None
    income: tuple = (0.0, 0.0)  # continuing pays the first, plus the second times the level
    scale: float = 1.0
    offset: float = 0.0

    opens: int = 0  # the first date that allows a stop
    above: float | None = None  # the level above which a stop is allowed
    rights: Rights | None = None

    @property
    def terms(self):
        """One stop is one right that must be used."""
        return self.rights or Rights(1, 1, 1)

    @property
    def restricts(self):
        return self.opens > 0 or self.above is not None

    @property
    def breaks(self):
        """The levels at which the reward, the step or `may_stop` is not smooth."""
        rare, cliff = self.rare and self.rare.beyond, self.cliff and self.cliff.level
        return [x for x in (self.strike, self.floor, self.above, rare, cliff) if x is not None]

    def running(self, x):
        return x > (-np.inf if self.floor is None else self.floor)

    def settled(self, x):
        return x if self.floor is None else np.maximum(x, self.floor)

    def survival(self, x, y):
        """The chance that a step from `x` to `y` does not drop to the floor."""
        if self.limit is None:
            return 1 - self.hazard
        mean, deviation = self.limit
        x = x if self.stride is None else y - self.stride
        change = log_ndtr((mean - y) / deviation) - log_ndtr((mean - x) / deviation)
        return (1 - self.hazard) * np.exp(np.minimum(change, 0))

    def rare_chance(self, t, x):
        if not (self.rare and self.rare.on(t)):
            return np.zeros(np.shape(x))
        return self.rare.chance * (self.rare.reaches(x) & self.running(x))

    def _usual(self, t, x):
        paid = SHAPES[self.shape](x - self.strike)
        paid = paid if self.salvage is None else np.where(self.running(x), paid, self.salvage)
        return self.discount**t * paid - self.cost * t

    def reward(self, t, x, struck):
        total = self._usual(t, x)
        if self.rare:
            total = total + self.rare.size * struck
        if self.cliff:
            total = total + self.cliff.pays(x)
        return self.offset + self.scale * total

    def earns(self, x):
        """What continuing from `x` pays."""
        return self.scale * (self.income[0] + self.income[1] * x)

    def may_stop(self, t, x):
        allowed = (t >= self.opens) & (x > (-np.inf if self.above is None else self.above))
        return allowed | (t == self.horizon)

    def uses(self, t, x, left, wanted):
        """Who uses a right, of those with `left` rights and no wait, once the terms overrule."""
        owed = self.terms.at_least - (self.terms.count - left)
        due = (owed > 0) & (t >= self.horizon - (owed - 1) * self.terms.refraction)
        return (wanted & self.may_stop(t, x)) | due | (self.terminates & ~self.running(x))

    def sample(self, n, rng):
        """The levels and the flags of `n` paths, each of shape (dates, n)."""
        x, struck = [np.full(n, float(self.start))], [np.zeros(n, bool)]
        for t in range(-self.scattered, self.horizon):
            y = self.settled(self.motion.move(t, x[-1], self.motion.noise.draw(rng, n)))
            if self.floor is not None:
                lives = self.running(x[-1]) & (rng.random(n) < self.survival(x[-1], y))
                y = np.where(lives, y, self.floor)
            struck.append(struck[-1] | (rng.random(n) < self.rare_chance(t, x[-1])))
            x.append(y)
        return np.array(x[self.scattered :], float), np.array(struck[self.scattered :])

    def deviation(self):
        """The deviation of the rewards over dates and paths, leaving out the rare events.

        With them it would be so large that any policy came within 0.5% of it.
        """
        x, _ = self.sample(2_000, np.random.default_rng(0))
        return self.scale * float(self._usual(np.arange(self.horizon + 1)[:, None], x).std())
