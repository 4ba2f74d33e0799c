"""True martingales made from a fitted value function, and the bound that they give."""

from dataclasses import dataclass

import numpy as np

from stopenv.expansion.fitted.rule import Waiting, value_of_waiting
from stopenv.problems import finite
from stopenv.problems.simulator import Simulator
from stopenv.problems.tails.bending import StretchedGenerator
from stopenv.problems.tails.plan import Tails
from stopenv.regression.surface import Surface
from stopenv.runtime import states
from stopenv.runtime.kernels import kernel
from stopenv.runtime.states import Array, State

FEATURES = 3
VALUE, REWARD, WAITING = 0, 1, 2  # rows of `ValueFeatures.at`


@dataclass(frozen=True)
class ValueFeatures:
    """`phi_t`: the value `max(Z_t, C_t)`, the reward `Z_t` as shown, and the continuation value."""

    simulator: Simulator
    continuation: dict[int, Surface | Waiting]  # for each date before the horizon
    tails: Tails

    def at(self, t: int, state: State) -> Array:
        """Shape (FEATURES, n)."""
        return _mean_features(*(values[None] for values in self._values(t, state)))

    def _values(self, t: int, state: State) -> tuple[Array, Array]:
        reward = waiting = np.ascontiguousarray(self.simulator.shown(t, state))
        if t < self.simulator.horizon:
            seen = self.simulator.seen(t, state)
            waiting = value_of_waiting(self.continuation[t], self.simulator, t, reward, seen)
            if (ended := self.simulator.ended(seen)) is not None:
                waiting[ended] = reward[ended]
            if self.simulator.restricts:
                reward = np.where(self.simulator.allowed(t, state), reward, waiting)
        return reward, waiting

    def expected(
        self,
        t: int,
        parents: State | None,
        n: int,
        siblings: int,
        rng: np.random.Generator,
        guess: Array | None = None,
    ) -> Array:
        """An unbiased estimate of `E[phi_t | F_{t-1}]` for `n` parents (None at date 0).

        Weighted continuations are measured from a `guess` at it. With none their weights are
        normalised, which is a little biased, and serves only to train.
        """
        problem = self.simulator.problem
        if parents is not None and self.simulator.lists_transitions:
            one = states.copy(states.take(parents, slice(1)))
            if len(finite.outcomes(problem, t - 1, one)[0]) <= siblings:
                return self._exactly_expected(t, parents)
        result = np.empty((FEATURES, n))
        for rows in self.simulator.families(n, siblings):
            size = rows.stop - rows.start
            stretches = {} if parents is None else self.tails.stretches
            spread = StretchedGenerator(
                rng,
                size,
                siblings,
                self.simulator.column_major,
                self.simulator.regular_draws,
                stretches,
            )
            if parents is None:
                children = self.simulator.initial(size * siblings, spread)
            else:
                copies = states.tile(
                    states.take(parents, rows), siblings, self.simulator.column_major
                )
                children = self.simulator.consume(t - 1, copies, spread)
            reward, waiting = (x.reshape(siblings, size) for x in self._values(t, children))
            if not stretches:
                result[:, rows] = _mean_features(reward, waiting)
                continue
            weights = spread.weights.reshape(siblings, size)
            features = np.array([np.maximum(reward, waiting), reward, waiting])
            origin = features[:, 0] if guess is None else np.tile(guess[rows], (FEATURES, 1))
            total = weights.sum(axis=0) if guess is None else siblings
            result[:, rows] = (
                origin + np.einsum("fsn,sn->fn", features - origin[:, None], weights) / total
            )
        return self.simulator.finite("state (or features)", t, result)

    def _exactly_expected(self, t: int, parents: State) -> Array:
        chances, children = finite.outcomes(self.simulator.problem, t - 1, states.copy(parents))
        self.simulator.count(chances.size)
        possible = np.flatnonzero(chances)  # an impossible outcome need not be a valid state
        values = np.zeros((FEATURES, chances.size))
        values[:, possible] = self.at(t, states.take(children, possible))
        return np.einsum("fon,on->fn", values.reshape(FEATURES, *chances.shape), chances)

    def increments(
        self,
        path: list[State],
        siblings: int,
        rng: np.random.Generator,
        weights: Array | None = None,
    ) -> Array:
        """`D`, (dates, FEATURES, n). Its conditional mean is 0 for any fit and any `siblings`.

        On paths drawn from another law, with likelihood ratios `weights`, it is so under that law.
        """
        n, parents = states.count(path[0]), [None, *path]
        result, guess = np.empty((len(path), FEATURES, n)), None
        for t, state in enumerate(path):
            actual, mean = self.at(t, state), self.expected(t, parents[t], n, siblings, rng, guess)
            guess = actual[WAITING]
            if weights is not None and t:
                actual, mean = actual * weights[t], mean * weights[t - 1]
            result[t] = difference(actual, mean)
        return result


@kernel
def _mean_features(rewards: Array, waiting: Array) -> Array:
    siblings, parents = rewards.shape
    total = np.zeros((FEATURES, parents))
    value, reward, continuation = total[0], total[1], total[2]
    # Summed as offsets from the first sibling, so that equal siblings have exactly their own mean.
    first_reward, first_waiting = rewards[0], waiting[0]
    first_value = np.maximum(first_reward, first_waiting)
    for j in range(1, siblings):
        for i in range(parents):
            z, c = rewards[j, i], waiting[j, i]
            value[i] += (z if z > c else c) - first_value[i]
            reward[i] += z - first_reward[i]
            continuation[i] += c - first_waiting[i]
    for i in range(parents):
        value[i] = first_value[i] + value[i] / siblings
        reward[i] = first_reward[i] + reward[i] / siblings
        continuation[i] = first_waiting[i] + continuation[i] / siblings
    return total


@dataclass(frozen=True)
class Martingale:
    """`M_t = sum_{s <= t} weights[s] . D_s`, and the floor that goes with its upper bound."""

    features: ValueFeatures
    weights: Array  # (horizon + 1, FEATURES)
    floor: float

    def along(
        self, path: list[State], siblings: int, rng: np.random.Generator, weights: Array | None
    ) -> Array:
        """`M`, shape (horizon + 1, n), on a batch of paths."""
        return accumulated(self.weights, self.features.increments(path, siblings, rng, weights))


def accumulated(weights: Array, increments: Array) -> Array:
    """`M`, (dates, n), from `weights`, (dates, FEATURES), and `D`, (dates, FEATURES, n)."""
    return np.cumsum(np.matmul(weights[:, None, :], increments)[:, 0], axis=0)


def difference(actual: Array, expected: Array) -> Array:
    """`actual - expected`, and exactly 0 where they differ only by the rounding of a mean."""
    result = actual - expected
    result[np.abs(result) < 1e-14 * np.abs(actual)] = 0.0
    return result


def worth_stopping(rewards: Array, floor: float) -> Array:
    """The rewards, shape (horizon + 1, n), that enter the upper bound's maximum.

    Raise the last reward to at least `floor`. That can only raise the optimum, and then no best
    policy needs to stop early on `floor` or less, so those dates drop out. The bound holds for
    any `floor`; with the least reward seen at the horizon it costs next to nothing.
    """
    result = np.where(rewards > floor, rewards, -np.inf)
    result[-1] = np.maximum(rewards[-1], floor)
    return result
