"""One continuation value for all dates: the fixed point of a Bellman step and a regression.

Value iteration would take about as many steps as an episode has dates. With the hinges held still
the regression is linear, so policy iteration finds its fixed point in a few. The hinges are then
fitted to the new values, and so on.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from stopenv.core import bellman
from stopenv.core.graph import Carry
from stopenv.core.process import Process
from stopenv.longrun.occupation import hindsight_fit
from stopenv.longrun.stretches import steady_date
from stopenv.regression.inputs import inputs
from stopenv.regression.least_squares import Regression
from stopenv.regression.shared import SharedRegression
from stopenv.regression.smoother import Smoother
from stopenv.runtime import states
from stopenv.runtime.states import Array, State
from stopenv.sampling.importance.plan import SamplingPlan

_POLICIES = 12  # the most policies that are tried on one set of hinges
_KRYLOV, _ROUGHLY = 120, 1e-2  # the most GMRES steps to value a policy, and their tolerance
# With no discount, a rule that never stops has no value to solve for. So each step of the search,
# though not its goal, loses this share over a window.
_LEAK = 0.25
_SETTLED = 1e-5  # a change under this share of the values' standard deviation ends the search


class FixedPoint:
    """Finds the stationary continuation value on one sample of states and their inner samples.

    The same sample serves one set of prices after another.
    """

    def __init__(
        self,
        process: Process,
        parents: State,
        usual: int,
        inner: int,
        sampling: SamplingPlan,
        regression: Regression,
        rng: np.random.Generator,
    ) -> None:
        """The `parents` after the first `usual` lie in the tails, and get less weight."""
        self._t, self._parents, self.usual = steady_date(process), parents, usual
        self.regression = SharedRegression(regression, process.graph.choosing_modes)
        self.regression.lead_among(process.graph.usual_modes(self._t))
        self.inputs = _inputs(process, self._t, parents)
        with sampling.guard():
            self._children, self._weights = _inner_samples(process, parents, inner, sampling, rng)
        self._child_inputs = _inputs(process, self._t, self._children)
        ended = process.has_ended(self._t, self._children)
        self._ended = np.zeros(self._weights.size, bool) if ended is None else ended

    def targets(
        self, process: Process, start: Callable[[Array], Array] | None, rounds: int
    ) -> Array:
        """The continuation values of the states, shape (modes, n).

        The search starts from the fit `start`, and refits the hinges up to `rounds` times.
        """
        graph = process.graph
        self._edges, self._modes = graph.edges(self._t), bellman.every_mode(graph.modes)
        self._rewards = graph.known_rewards(self._t, self._children)[1]
        self._carry = graph.carry(self._t, self._parents)
        self._kept = 1 if process.fading else 1 - _LEAK / process.horizon
        self._ceiling = _ceiling(self._rewards, self._carry, graph.is_one_stop)

        start = start or hindsight_fit(process, replace(self.regression.regression))
        guesses = (np.atleast_2d(start(x)) for x in (self.inputs, self._child_inputs))
        values = self._stepped(*guesses)[0]
        for _ in range(rounds):
            model = self.regression.fit(self.inputs, values, self.usual)
            smoother = Smoother(model, self.inputs, values, self.usual, self._child_inputs)
            before, values = values, self._solved(smoother, values)
            if smoother.size(values - before) <= 10 * _SETTLED * smoother.spread(values):
                break
        return values

    def fit(self, values: Array) -> Any:
        return self.regression.fit(self.inputs, values, self.usual)

    def _solved(self, smoother: Smoother, values: Array) -> Array:
        """Policy iteration. It need not converge with a fit, so the least residual is kept."""
        best, least = values, np.inf
        for _ in range(_POLICIES):
            own, later, is_clipped = smoother.clipped(values)
            stepped, actions = self._stepped(own, later)
            if not (size := smoother.size(stepped - values)) < np.inf:
                break
            if size < least:
                best, least = stepped, size
            is_fixed = is_clipped | (later > self._ceiling) | self._ended
            slope = partial(self._slope, smoother, actions, is_fixed)
            operator = LinearOperator((values.size,) * 2, slope, dtype=float)
            residual = ((stepped - values) * smoother.weights).ravel()
            found = gmres(operator, residual, rtol=_ROUGHLY, restart=_KRYLOV, maxiter=1)[0]
            change = found.reshape(values.shape) / smoother.weights
            change = np.minimum(change, self._ceiling - values)
            values = values + change
            if smoother.size(change) <= _SETTLED * smoother.spread(values):
                return values
        return best

    def _stepped(self, own: Array, later: Array) -> tuple[Array, Array]:
        """The Bellman step from the continuation values of the inner samples, and their actions."""
        later = np.minimum(later, self._ceiling)
        later[:, self._ended] = self._rewards[:, self._ended].max(axis=0)
        actions = bellman.decide(*self._edges, self._rewards, later, self._modes, 0.0)[0]
        means = self._mean(own, later, self._rewards, actions)
        return self._carry.running * self._masses + means, actions

    def _slope(self, smoother: Smoother, actions: Array, is_fixed: Array, scaled: Array) -> Array:
        """Apply `I - P` to a weighted change of values, where `P` steps with these actions."""
        change = scaled.reshape(len(actions), -1) / smoother.weights
        own, later = smoother(change)
        stepped = self._mean(own, later * ~is_fixed, np.zeros(self._rewards.shape), actions)
        return np.asarray(((change - self._kept * stepped) * smoother.weights).ravel())

    @property
    def _masses(self) -> Array:
        return np.asarray(self._weights.sum(axis=0))

    def _mean(self, own: Array, later: Array, rewards: Array, actions: Array) -> Array:
        """The discounted mean value of each state's inner samples under these actions.

        Where their weights do not sum to 1, the rest goes to the state's `own` value. That adds no
        bias, since the weights sum to 1 on average.
        """
        values = bellman.follow(*self._edges[:2], rewards, later, self._modes, actions)
        values[values == -np.inf] = 0.0  # no action leads to such a mode
        means = np.einsum("mjn,jn->mn", values.reshape(-1, *self._weights.shape), self._weights)
        return np.asarray(self._carry.discounts * means + (1 - self._masses) * own)


def _ceiling(rewards: Array, carry: Carry, is_one_stop: bool) -> float:
    """The most that a rule can earn from rewards like these.

    Bellman's equation alone has other solutions: to a put's value one may add any multiple of the
    asset's price, which keeps its worth under the discount but is never paid.
    """
    best = float(rewards.max(initial=0.0))
    flow = np.maximum(carry.running + (not is_one_stop) * best, 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        return best + float(np.where(flow > 0, flow / (1 - carry.discounts).clip(0), 0).max())


def _inputs(process: Process, t: int, state: State) -> Array:
    seen = process.finite("state (or observe)", t, process.seen(t, state))
    return process.finite("features", t, inputs(process, t, process.shown(t, state), seen))


def _inner_samples(
    process: Process, parents: State, inner: int, sampling: SamplingPlan, rng: np.random.Generator
) -> tuple[State, Array]:
    """The next states, and their weights, shape (inner samples, parents), whose mean sum is 1."""
    t, n = steady_date(process) + 1, states.count(parents)
    one = states.take(parents, slice(1))
    if process.lists_transitions and len(process.outcomes(t, one)[0]) <= inner:
        chances, children = process.outcomes(t, parents)
        process.count(chances.size)
        # An impossible outcome need not be a valid state.
        outcomes = np.where(chances > 0, np.arange(len(chances))[:, None], chances.argmax(axis=0))
        return states.take(children, (outcomes * n + np.arange(n)).ravel()), chances
    rule = sampling.quadrature(t, inner)
    children, weights = sampling.sampler.inner(process, t, parents, n, rule, rng)
    weights = np.ones((rule.inner_samples, n)) if weights is None else weights
    return children, weights / rule.inner_samples
