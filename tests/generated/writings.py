"""The ways in which a user may write one law for stopenv, other than as an ordinary env.

A writing has the `problem` to solve, and turns states of the law into observations and back.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import stats

import stopenv
from generated.draws import EVENTS, ROWS, SOURCES


@dataclass(frozen=True)
class Style:
    form: str = "batch"  # or "history", "finite", "matrix" or "env"
    source: str = "numpy"  # a key of SOURCES; for an env, of STREAMS
    event: str = "low uniform"  # a key of EVENTS
    rows: str = "plain"  # a key of ROWS
    once: int | None = None  # the only date at which the rows are dealt in that way
    layout: str = "array"  # or "dict" or "tuple"
    dtype: str = "float64"  # or "float32", "int16", "int64" or "integer start"
    unit: float = 1  # the state holds the level times this power of two
    hidden: str | None = None  # "limit", "coin", or a "bonus" of mean 0 on the reward

    # Only an env has these.
    ahead: str | None = None  # how `reset` keeps the noise: one of AHEAD
    looped: bool = False  # whether it draws that one value at a time
    lifetime: bool = False  # whether `reset` draws the step in which the hazard strikes
    lottery: bool = False  # whether a stop pays one of two amounts, whose mean is the reward


def secret(law, style, rng, n=None, level=None):
    """A draw of the hidden cause. A limit lies above `level`, or else above the start."""
    if style.hidden == "limit":
        mean, deviation = law.limit
        alive = stats.norm.sf(law.start if level is None else level, mean, deviation)
        return stats.norm.isf(alive * (1 - rng.random(n)), mean, deviation)
    if style.hidden == "coin":
        return np.where(rng.random(n) < 0.5, *law.motion.biases)
    return rng.normal(0, 0.5, n)


def step(law, style, t, rng, x, struck, cause=None):
    """The level, the flag and the hidden cause of a batch at date `t + 1`."""
    running = law.running(x)
    first = x > law.strike if law.floor is None else running
    rows = ROWS[style.rows if style.once in (None, t) else "plain"]

    def dealt(draw):
        return rows(draw, x, first)

    z = dealt(partial(SOURCES[style.source], law.motion.noise, rng))
    y = x + 2 * (z < cause) - 1 if style.hidden == "coin" else law.motion.move(t, x, z)
    if style.hidden == "limit":
        running = running & (y < cause)
    elif law.hazard or law.limit:
        running = running & (dealt(rng.random) < law.survival(x, y))
    if law.floor is not None:
        y = np.where(running, law.settled(y), law.floor)
    if law.rare and law.rare.on(t):
        happens = dealt(partial(EVENTS[style.event], law.rare.chance, rng)) > 0
        struck = struck | (happens & law.rare.reaches(x) & law.running(x))
    return y, struck, secret(law, style, rng, len(x)) if style.hidden == "bonus" else cause


class Writing:
    markov = True  # whether a policy sees no more than the state of the law

    def __init__(self, law, style):
        self.law, self.style = law, style

    @property
    def target(self):
        """What `solve` is given."""
        if not (rights := self.law.rights):
            return self.problem
        terms = {"refraction": rights.refraction, "at_least": rights.at_least}
        return stopenv.MultipleStopping(self.problem, rights.count, **terms)

    def seen(self, t, x, struck):
        """What follows the date and the reward in observations, given paths that end at `t`."""
        return np.column_stack([x[-1] * self.style.unit, struck[-1]][: 1 + bool(self.law.rare)])

    def read(self, t, seen):
        """The level and the flag at date `t`, from one row of `seen`."""
        return seen[0] / self.style.unit, bool(self.law.rare and seen[1])

    def _build(self, base, *arguments, **members):
        """stopenv looks at which methods a class defines, so it gets only those that it needs."""
        law = self.law
        if law.restricts:
            members["may_stop"] = lambda _, t, state: law.may_stop(t, self.unpack(t, state)[0])
        return type("Generated", (base,), {"horizon": law.horizon, **members})(*arguments)


class Batch(Writing):
    """A `Problem`, whose state is an array, a dict or a tuple."""

    def __init__(self, law, style):
        super().__init__(law, style)
        self.markov = not style.hidden
        members = {"initial": self._initial, "advance": self._advance, "reward": self._reward}
        if style.hidden:
            members |= {"reward_is_seen": False, "observe": self._observe}
        self.problem = self._build(stopenv.Problem, **members)

    def pack(self, x, struck, cause=None, starting=False):
        style, dtype = self.style, self.style.dtype
        if dtype == "integer start":
            dtype = int if starting else float
        columns = {"level": (x * style.unit).astype(dtype)}
        if self.law.rare:
            columns["struck"] = struck
        if style.hidden:
            columns["unseen"] = cause
        if style.layout != "array":
            return columns if style.layout == "dict" else tuple(columns.values())
        return np.column_stack([*columns.values()]) if len(columns) > 1 else columns["level"]

    def unpack(self, t, state):
        if self.style.layout == "array":
            columns = state.reshape(len(state), -1).T
        else:
            columns = [*state.values()] if self.style.layout == "dict" else state
        x = columns[0].astype(float) / self.style.unit
        struck = columns[1] > 0 if self.law.rare else np.zeros(len(x), bool)
        return x, struck, columns[-1] if self.style.hidden else None

    def _initial(self, n, rng):
        law, style = self.law, self.style
        cause = secret(law, style, rng, n) if style.hidden else None
        state = np.full(n, float(law.start)), np.zeros(n, bool), cause
        return self.pack(*(step(law, style, -1, rng, *state) if law.scattered else state), True)

    def _advance(self, t, state, rng):
        return self.pack(*step(self.law, self.style, t, rng, *self.unpack(t, state)))

    def _reward(self, t, state):
        x, struck, cause = self.unpack(t, state)
        bonus = self.law.scale * cause if self.style.hidden == "bonus" else 0
        return self.law.reward(t, x, struck) + bonus

    def _observe(self, t, state):
        x, struck, _ = self.unpack(t, state)
        return self.seen(t, [x], [struck])


def _outcomes(law, t, x, struck):
    """Each outcome of a step, as its chances, its levels and its flags."""
    listed = []
    for chance, y in law.motion.outcomes(t, x):
        listed.append((chance * law.running(x) * law.survival(x, y), law.settled(y)))
    if law.floor is not None:
        rest = np.maximum(1 - sum(chance for chance, _ in listed), 0)
        listed.append((rest, np.full(len(x), law.floor)))
    if not (law.rare and law.rare.on(t)):
        return [(chance, y, struck) for chance, y in listed]
    p, always = law.rare_chance(t, x), np.ones(len(x), bool)
    return [(c * q, y, flag) for c, y in listed for q, flag in ((1 - p, struck), (p, always))]


class Finite(Batch):
    """A `FiniteProblem`, which lists its outcomes."""

    def __init__(self, law, style):
        Writing.__init__(self, law, style)
        members = {"starts": self._starts, "transitions": self._transitions}
        self.problem = self._build(stopenv.FiniteProblem, reward=self._reward, **members)

    def _starts(self):
        start = np.array([float(self.law.start)]), np.zeros(1, bool)
        listed = _outcomes(self.law, -1, *start) if self.law.scattered else [([1.0], *start)]
        chances, x, struck = map(np.concatenate, zip(*listed, strict=True))
        return chances, self.pack(x, struck, starting=True)

    def _transitions(self, t, state):
        listed = _outcomes(self.law, t, *self.unpack(t, state)[:2])
        return [(chance, self.pack(y, struck)) for chance, y, struck in listed]


class Matrix(Writing):
    """A `MarkovChain`, whose states are the levels, and then the same levels after the event."""

    def __init__(self, law, style):
        super().__init__(law, style)
        self._levels = len(law.motion.matrix)
        states = np.arange(self._levels * (1 + bool(law.rare)))
        x, struck = self.unpack(0, states)
        rewards = [law.reward(t, x, struck) for t in range(law.horizon + 1)]
        start = self._matrix(-1, states)[law.start] if law.scattered else law.start
        arguments = self._matrix(0, states), rewards, law.horizon, start
        self.problem = self._build(stopenv.MarkovChain, *arguments)

    def _matrix(self, t, states):
        matrix = np.zeros((len(states), len(states)))
        for chance, y, struck in _outcomes(self.law, t, *self.unpack(t, states)):
            matrix[states, self.seen(t, [y], [struck])[:, 0].astype(int)] += chance
        return matrix

    def unpack(self, t, state):
        return (state % self._levels).astype(float), state >= self._levels

    def seen(self, t, x, struck):
        return (x[-1] + self._levels * struck[-1])[:, None]

    def read(self, t, seen):
        return self.unpack(t, seen[0])


class History(Writing):
    """A batched `HistoryProblem`. A date holds the level, and the flag if there is a rare event."""

    markov = False

    def __init__(self, law, style):
        super().__init__(law, style)
        options = {"dimension": 2 if law.rare else None, "batched": True}
        self.problem = stopenv.HistoryProblem(self._extend, self._reward, law.horizon, **options)

    def unpack(self, t, history):
        today = history[:, t].reshape(len(history), -1)
        return today[:, 0] / self.style.unit, (today[:, -1] > 0) & bool(self.law.rare)

    def _extend(self, history, rng):
        law, (n, dates) = self.law, history.shape[:2]
        state = np.full(n, float(law.start)), np.zeros(n, bool)
        state = self.unpack(dates - 1, history) if dates else state
        x, struck, *_ = (
            step(law, self.style, dates - 1, rng, *state) if (dates or law.scattered) else state
        )
        today = super().seen(dates, [x], [struck]).reshape(n, 1, *history.shape[2:])
        return np.concatenate([history, today], axis=1)

    def _reward(self, history):
        t = history.shape[1] - 1
        return self.law.reward(t, *self.unpack(t, history))

    def seen(self, t, x, struck):
        dates = [Writing.seen(self, s, [x[s]], [struck[s]]) for s in range(t + 1)]
        return np.hstack(dates + [np.zeros_like(dates[0])] * (self.law.horizon - t))

    def read(self, t, seen):
        return super().read(t, seen[t * (1 + bool(self.law.rare)) :])
