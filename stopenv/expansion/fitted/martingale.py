"""True martingales made from a fitted value function, and the bound that they give."""

from dataclasses import dataclass, replace

import numpy as np

from stopenv.expansion.fitted.rule import Fit, value_of_waiting
from stopenv.problems import finite
from stopenv.problems.rights import BARRED, DONE
from stopenv.problems.simulator import Simulator
from stopenv.problems.tails.plan import Tails
from stopenv.problems.tails.quadrature import Quadrature
from stopenv.runtime import states
from stopenv.runtime.kernels import kernel
from stopenv.runtime.states import Array, State

FEATURES = 3
VALUE, REWARD, WAITING = 0, 1, 2  # rows of `ValueFeatures.at`
_ONE_STOP = np.array([[0, BARRED, 0], [DONE, DONE, BARRED]])  # their branches, as in `Rights`
_UNWEIGHTED = np.empty((0, 0))


@dataclass(frozen=True)
class ValueFeatures:
    """`phi_t`: the value `max(Z_t, C_t)`, the reward `Z_t` as shown, and the continuation value.

    With several stops they are the values alone, one for each mode of the rights.
    """

    simulator: Simulator
    continuation: dict[int, Fit]  # for each date before the horizon
    tails: Tails
    last: int = 1  # the factor on the continuations to the horizon, where the value has kinks

    @property
    def count(self) -> int:
        return self.simulator.rights.modes if self.simulator.rights.several else FEATURES

    def at(self, t: int, state: State) -> Array:
        """Shape (count, n)."""
        return self._mean(t, *self._values(t, state), 1)

    def of_date(self, t: int) -> "ValueFeatures":
        """With no more of the fit than that date needs, to send to a worker."""
        return replace(
            self, continuation={s: fit for s, fit in self.continuation.items() if s == t}
        )

    def waiting(self, t: int, state: State) -> Array:
        return self._values(t, state)[1]

    def _values(self, t: int, state: State) -> tuple[Array, Array]:
        """The reward, (n,), and the value of waiting in each mode, (modes, n)."""
        simulator, rights = self.simulator, self.simulator.rights
        state = simulator.to_read(state)
        reward = np.ascontiguousarray(simulator.shown(t, state))
        if t == simulator.horizon:
            return reward, np.zeros((rights.modes, len(reward))) if rights.several else reward[None]
        seen = simulator.seen(t, state)
        waiting = np.atleast_2d(value_of_waiting(self.continuation[t], simulator, t, reward, seen))
        if (ended := simulator.ended(seen)) is not None:
            waiting[0, ended] = reward[ended]
        if simulator.restricts:
            barred = -np.inf if rights.several else waiting[0]
            reward = np.where(simulator.allowed(t, state), reward, barred)
        return reward, waiting

    def _mean(
        self,
        t: int,
        reward: Array,
        waiting: Array,
        siblings: int,
        weights: Array = _UNWEIGHTED,
        origins: Array = _UNWEIGHTED,
    ) -> Array:
        rights = self.simulator.rights
        branches = rights.branches(t) if rights.several else _ONE_STOP
        waiting = waiting.reshape(len(waiting), siblings, -1)
        return _mean_features(reward.reshape(siblings, -1), waiting, branches, weights, origins)

    def expected(
        self,
        t: int,
        parents: State | None,
        n: int,
        siblings: int,
        rng: np.random.Generator,
        guess: Array | None = None,
        masses: Array | None = None,
    ) -> Array:
        """An unbiased estimate of `E[phi_t | F_{t-1}]` for `n` parents (None at date 0).

        Weighted continuations are measured from a `guess` at it, the parents' value of waiting.
        With none their weights are normalised, which is biased, and serves only to train. Each
        parent's mean weight before that is written to `masses`, shape (n,).
        """
        simulator = self.simulator
        siblings *= self.last if t == simulator.horizon else 1
        if simulator.lists_transitions:
            if parents is None:
                return np.repeat(self._at_the_start(), n, axis=1)
            one = states.copy(states.take(parents, slice(1)))
            if len(finite.outcomes(simulator.problem, t - 1, one)[0]) <= siblings:
                return self._exactly_expected(t, parents)
        result, rule = np.empty((self.count, n)), self.tails.quadrature(t, siblings)
        if parents is None and rule.stretches:
            guess = np.repeat(self.at(0, simulator.initial(1, rng)), n, axis=1)
        with self.tails.guard():
            for rows in simulator.families(n, siblings):
                family = None if parents is None else states.take(parents, rows)
                origins = None if guess is None else np.atleast_2d(guess)[:, rows]
                size = rows.stop - rows.start
                result[:, rows], mass = self._sampled(t, family, size, rng, origins, rule)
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
        children, weights = self.tails.sampler.inner(self.simulator, t, parents, n, rule, rng)
        origins, mass = _UNWEIGHTED, 1.0
        if weights is None:
            weights = _UNWEIGHTED
        elif guess is None:
            weights = weights / (mass := weights.mean(axis=0))
        else:
            origins = np.ascontiguousarray(guess)
        mean = self._mean(t, *self._values(t, children), rule.siblings, weights, origins)
        return self.simulator.finite("state (or features)", t, mean), mass

    def _at_the_start(self) -> Array:
        chances, starts = finite.first_outcomes(self.simulator.problem)
        possible = np.flatnonzero(chances)
        return self.at(0, states.take(starts, possible)) @ chances[possible, None]

    def _exactly_expected(self, t: int, parents: State) -> Array:
        chances, children = finite.outcomes(self.simulator.problem, t - 1, states.copy(parents))
        self.simulator.count(chances.size)
        possible = np.flatnonzero(chances)  # an impossible outcome need not be a valid state
        values = np.zeros((self.count, chances.size))
        values[:, possible] = self.at(t, states.take(children, possible))
        return np.einsum("fon,on->fn", values.reshape(self.count, *chances.shape), chances)

    def increments(
        self, path: list[State], siblings: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """`D`, (dates, count, n), and the inner means of the values, (dates, modes, n).

        The conditional mean of `D` is 0 for any fit and any `siblings`.
        """
        n, parents, modes = states.count(path[0]), [None, *path], self.simulator.rights.modes
        result, means = np.empty((len(path), self.count, n)), np.empty((len(path), modes, n))
        guess = None
        for t, state in enumerate(path):
            mean = self.expected(t, parents[t], n, siblings, rng, guess)
            reward, guess = self._values(t, state)
            result[t], means[t] = difference(self._mean(t, reward, guess, 1), mean), mean[:modes]
        return result, means


@kernel
def _mean_features(
    rewards: Array, waiting: Array, branches: Array, weights: Array, origins: Array
) -> Array:
    """Each feature is the better of two branches: to wait, or to take the reward and then wait.

    Siblings are summed as offsets from `origins`, or else from the first sibling, so that equal
    siblings have exactly their own mean.
    """
    siblings, parents = rewards.shape
    result, values = np.zeros((branches.shape[1], parents)), np.empty(parents)
    origin = np.empty(parents)
    for feature in range(len(result)):
        keep, use, total = branches[0, feature], branches[1, feature], result[feature]
        for j in range(siblings):
            if use == BARRED:
                for i in range(parents):
                    values[i] = waiting[keep, j, i]
            else:
                for i in range(parents):
                    values[i] = rewards[j, i] + (0.0 if use == DONE else waiting[use, j, i])
                if keep != BARRED:
                    for i in range(parents):
                        kept = waiting[keep, j, i]
                        values[i] = values[i] if values[i] > kept else kept
            if j == 0:
                origin[:] = origins[feature % len(origins)] if len(origins) else values
            if len(weights):
                for i in range(parents):
                    total[i] += weights[j, i] * (values[i] - origin[i])
            else:
                for i in range(parents):
                    total[i] += values[i] - origin[i]
        for i in range(parents):
            total[i] = origin[i] + total[i] / siblings
    return result


@dataclass(frozen=True)
class Martingale:
    """`M_t = sum_{s <= t} weights[s] . D_s`, and the floor that goes with its upper bound."""

    features: ValueFeatures
    weights: Array  # (horizon + 1, FEATURES); with several stops, each mode takes its own value's
    floor: float

    def with_last(self, last: int) -> "Martingale":
        """With `last` times the continuations for the step to the horizon."""
        return replace(self, features=replace(self.features, last=last))

    def along(
        self, path: list[State], siblings: int, rng: np.random.Generator, weights: Array | None
    ) -> Array:
        """`M`, shape (horizon + 1, modes, n), on a batch of paths with any likelihood ratios."""
        steps, means = self.features.increments(path, siblings, rng)
        if not self.features.simulator.rights.several:
            steps = np.matmul(self.weights[:, None, :], steps)
        if weights is not None:
            before = np.vstack([np.ones_like(weights[:1]), weights[:-1]])
            steps = weighted_steps(steps, means, weights[:, None], before[:, None])
        return np.cumsum(steps, axis=0, out=steps)


def weighted_steps(steps: Array, means: Array, now: Array | float, before: Array | float) -> Array:
    """Increments of `M` under the law that drew the paths, from the likelihood ratios.

    Both parts have mean 0. The second takes the noise of the ratio itself out of the weighted
    reward, so that a constant in the rewards adds none.
    """
    return now * steps + (now - before) * means


def accumulated(weights: Array, increments: Array) -> Array:
    """`M`, (dates, n), from `weights`, (dates, FEATURES), and `D`, (dates, FEATURES, n)."""
    return np.cumsum(np.matmul(weights[:, None, :], increments)[:, 0], axis=0)


def difference(actual: Array, expected: Array) -> Array:
    """`actual - expected`, and exactly 0 where they differ only by the rounding of a mean."""
    result = actual - expected
    result[np.abs(result) < 1e-14 * np.abs(actual)] = 0.0
    return result
