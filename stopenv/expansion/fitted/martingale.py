"""Martingales made from a fitted value function, which are exact however poor the fit is.

The features `phi_t` are functions of the state. Their increments are
`D_t = phi_t - E[phi_t | F_{t-1}]`, with the expectation estimated without bias from inner samples.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from stopenv.core import bellman
from stopenv.core.bellman import UNWEIGHTED
from stopenv.core.graph import CLOSED, CONTINUE, STOP, Edges
from stopenv.core.process import Process
from stopenv.errors import StopEnvError
from stopenv.expansion.fitted.continuation import Fit, continuation_value
from stopenv.runtime import states
from stopenv.runtime.states import Array, State
from stopenv.sampling.importance.plan import SamplingPlan
from stopenv.sampling.importance.quadrature import Quadrature

VALUE, REWARD, CONTINUATION = range(3)  # the rows of `SeriesFeatures`
_ROUNDING = 1e-14  # the relative rounding error of a mean


@dataclass(frozen=True)
class ValueFeatures:
    """`phi_t`, the functions whose increments make the martingale: the value of each mode."""

    process: Process
    continuation: dict[int, Fit]  # for each date before the horizon
    sampling: SamplingPlan
    last: int = 1  # the factor on the inner samples at the horizon, where the value has kinks

    @property
    def count(self) -> int:
        return self.process.graph.modes

    def at(self, t: int, state: State) -> Array:
        """The features of these states, shape (count, n)."""
        return self._mean(t, *self._operands(t, state))

    def of_date(self, t: int) -> Self:
        """A copy with only the fit of date `t`, which is cheaper to send to a worker."""
        return replace(self, continuation={s: c for s, c in self.continuation.items() if s == t})

    def continuation_values(self, t: int, state: State) -> Array:
        """The fitted continuation value of each mode, shape (modes, n)."""
        return self._operands(t, state)[1]

    def _edges(self, t: int) -> Edges:
        return self.process.graph.edges(t)

    def _operands(self, t: int, state: State) -> tuple[Array, Array]:
        """The rewards and the continuation values of the Bellman step."""
        process = self.process
        state = process.to_read(state)
        shown, rewards = process.graph.known_rewards(t, state)
        if t not in self.continuation:
            return rewards, np.zeros((process.graph.modes, len(shown)))
        seen = process.seen(t, state)
        later = np.atleast_2d(continuation_value(self.continuation[t], process, t, shown, seen))
        if (ended := process.has_ended(t, state)) is not None:
            later[:, ended] = rewards[:, ended].max(axis=0)
        return rewards, later

    def _mean(
        self,
        t: int,
        rewards: Array,
        later: Array,
        samples: int = 1,
        weights: Array = UNWEIGHTED,
        origins: Array = UNWEIGHTED,
    ) -> Array:
        """The features, averaged over each parent's `samples` inner samples."""
        return bellman.mean_values(*self._edges(t), rewards, later, samples, weights, origins)

    def expected(
        self,
        t: int,
        parents: State | None,
        n: int,
        inner: int,
        rng: np.random.Generator,
        guess: Array | None = None,
        masses: Array | None = None,
    ) -> Array:
        """An unbiased estimate of `E[phi_t | F_{t-1}]`, shape (count, n). Date 0 has no `parents`.

        Weighted inner samples use a `guess`, the parents' continuation value, as a control variate.
        With no guess their weights are normalised, which is biased and serves only for training.
        Each parent's mean weight before normalising is then written to `masses`, shape (n,).
        """
        process = self.process
        inner *= self.last if t == process.horizon else 1
        if process.lists_transitions:
            if parents is None:
                return np.repeat(self._at_the_start(), n, axis=1)
            if len(process.outcomes(t, states.take(parents, slice(1)))[0]) <= inner:
                return self._exactly_expected(t, parents)
        result, rule = np.empty((self.count, n)), self.sampling.quadrature(t, inner)
        if parents is None and rule.tail_proposals:
            guess = np.repeat(self.at(0, process.initial(1, rng)), n, axis=1)
        elif guess is not None and parents is not None and process.graph.carries:
            guess = process.graph.carry(t - 1, parents).undone(guess)
        with self.sampling.guard():
            for rows in process.families(n, inner):
                own = None if parents is None else states.take(parents, rows)
                origins = None if guess is None else np.atleast_2d(guess)[:, rows]
                size = rows.stop - rows.start
                result[:, rows], mass = self._sampled(t, own, size, rng, origins, rule)
                if masses is not None:
                    masses[rows] = mass
        return result

    def _sampled(
        self,
        t: int,
        parents: State | None,
        n: int,
        rng: np.random.Generator,
        guess: Array | None,
        rule: Quadrature,
    ) -> tuple[Array, Array | float]:
        children, weights = self.sampling.sampler.inner(self.process, t, parents, n, rule, rng)
        origins, mass = UNWEIGHTED, 1.0
        if weights is None:
            weights = UNWEIGHTED
        elif guess is None:
            weights = weights / (mass := weights.mean(axis=0))
        else:
            origins = np.ascontiguousarray(guess)
        mean = self._mean(t, *self._operands(t, children), rule.inner_samples, weights, origins)
        if not np.isfinite(mean).all():
            self.process.finite("state (or features)", t, self.process.seen(t, children))
            raise StopEnvError(
                f"The fitted value of {self.process.name} is NaN or infinite at date {t}. Its "
                "rewards, discount, state or features are so large that their squares overflow, or "
                "a feature is not finite. State them in larger units, and use a moderate number "
                "for any penalty."
            )
        return mean, mass

    def _at_the_start(self) -> Array:
        chances, starts = self.process.outcomes(0, None)
        possible = np.flatnonzero(chances)
        return self.at(0, states.take(starts, possible)) @ chances[possible, None]

    def _exactly_expected(self, t: int, parents: State) -> Array:
        chances, children = self.process.outcomes(t, parents)
        self.process.count(chances.size)
        possible = np.flatnonzero(chances)  # an impossible outcome need not be a valid state
        values = np.zeros((self.count, chances.size))
        values[:, possible] = self.at(t, states.take(children, possible))
        return np.einsum("fon,on->fn", values.reshape(self.count, *chances.shape), chances)

    def increments(
        self, path: list[State], inner: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """`D`, shape (dates, count, n), and the inner means of the values, (dates, modes, n).

        The conditional mean of `D` is 0 for any fit and any number of `inner` samples.
        """
        n, parents, modes = states.count(path[0]), [None, *path], self.process.graph.modes
        result, means = np.empty((len(path), self.count, n)), np.empty((len(path), modes, n))
        guess = None
        for t, state in enumerate(path):
            mean = self.expected(t, parents[t], n, inner, rng, guess)
            rewards, guess = self._operands(t, state)
            result[t], means[t] = difference(self._mean(t, rewards, guess), mean), mean[:modes]
        return result, means


class SeriesFeatures(ValueFeatures):
    """The features of the paper's series: `max(Z_t, C_t)`, then `Z_t` and `C_t` themselves.

    The last two are the values of two further modes, each of which has only one of the actions.
    """

    count = 3

    def _edges(self, t: int) -> Edges:
        edges = Edges(*(part.repeat(self.count, axis=1) for part in super()._edges(t)))
        edges.targets[CONTINUE, REWARD] = edges.targets[STOP:, CONTINUATION] = CLOSED
        return edges


class SteadyFeatures(ValueFeatures):
    """The features of a problem with no horizon. The window's last date is like any other."""

    def _edges(self, t: int) -> Edges:
        return super()._edges(self._date(t))

    def _operands(self, t: int, state: State) -> tuple[Array, Array]:
        return super()._operands(self._date(t), state)

    def _date(self, t: int) -> int:
        return self.process.graph.date_of(t)


def features_of(process: Process, fits: dict[int, Fit], sampling: SamplingPlan) -> ValueFeatures:
    return (SeriesFeatures if process.graph.is_one_stop else ValueFeatures)(process, fits, sampling)


@dataclass(frozen=True)
class Martingale:
    """`M_t = sum_{s <= t} weights[s] . D_s`. Its upper bound skips rewards at or under `floor`."""

    features: ValueFeatures
    weights: Array | None = None  # (dates, count); with none, each mode takes its own value's `D`
    floor: float = -np.inf

    def with_last(self, last: int) -> "Martingale":
        """A copy with `last` times the inner samples for the step to the horizon."""
        return replace(self, features=replace(self.features, last=last))

    def increments(
        self, path: list[State], inner: int, rng: np.random.Generator, ratios: Array | None
    ) -> Array:
        """The steps of `M`, shape (dates, modes, n), on paths with any likelihood `ratios`."""
        steps, means = self.features.increments(path, inner, rng)
        if self.weights is None:
            steps = steps[:, : means.shape[1]]
        else:
            steps = np.matmul(self.weights[:, None, :], steps)
        if ratios is None:
            return steps
        before = np.vstack([np.ones_like(ratios[:1]), ratios[:-1]])
        for t, now in enumerate(ratios):  # in place, since with many modes these are large
            steps[t] = weighted_steps(steps[t], means[t], now, before[t])
        return steps


def weighted_steps(steps: Array, means: Array, now: Array | float, before: Array | float) -> Array:
    """Increments of `M` on importance-sampled paths, given the likelihood ratios at both dates.

    Both terms have mean 0. The second cancels the noise that the ratio adds to the weighted reward,
    so that a constant in the rewards adds none.
    """
    return now * steps + (now - before) * means


def value_weights(dates: int, count: int) -> Array:
    """The weights, shape (dates, count), that make `M` the martingale of the value itself."""
    weights = np.zeros((dates, count))
    weights[:, VALUE] = 1
    return weights


def accumulated(weights: Array, increments: Array) -> Array:
    """`M`, shape (dates, n), from `weights`, (dates, count), and `D`, (dates, count, n)."""
    return np.cumsum(np.matmul(weights[:, None, :], increments)[:, 0], axis=0)


def difference(actual: Array, expected: Array) -> Array:
    """`actual - expected`, and exactly 0 where they differ only by the rounding of a mean."""
    result = actual - expected
    result[np.abs(result) < _ROUNDING * np.abs(actual)] = 0.0
    return result
