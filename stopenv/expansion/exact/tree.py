"""The expansion computed exactly, on the whole tree of a finite problem (the paper's section 3)."""

import copy
from collections.abc import Iterator
from itertools import islice

import numpy as np

from stopenv.environments.making import EnvLike, as_problem
from stopenv.errors import StopEnvError
from stopenv.expansion.exact.induction import Layer, layers
from stopenv.problems.simulator import Simulator
from stopenv.problems.totals import in_totals
from stopenv.runtime import limits, states
from stopenv.runtime.states import Array, State

_MOST_NODES = 20_000_000  # over all dates, to bound the memory


class Tree:
    """The tree of all histories of a finite problem, on which the expansion is exact.

    It computes the paper's `Z^1 = Z` and `Z^{k+1}_t = Z^k_t - E[max_s Z^k_s | F_t]`. The maximum
    runs over past dates too, so histories that reach the same state cannot be merged. A process on
    the tree is a list with an array for each date from 0 to the horizon, and each array has an
    entry for each node of that date.

    Parameters
    ----------
    env : str, Problem or gymnasium.Env
        A problem with one stop and a horizon that lists its transitions, such as a `FiniteProblem`,
        or its id or env.

    Attributes
    ----------
    parents : list of numpy.ndarray
        Node `i` of date `t` follows node `parents[t][i]` of date `t - 1`. At date 0 they are all 0.
    chances : list of numpy.ndarray
        The probability of each node, given its parent.
    rewards : list of numpy.ndarray
        The process `Z`, which includes any running rewards and discounts. It is `-inf` where a stop
        is not allowed.

    Raises
    ------
    StopEnvError
        If the problem is not of that kind, or its tree has over 20 million nodes.

    Examples
    --------
    >>> from stopenv.expansion import Tree
    >>> coin = stopenv.MarkovChain([[0.5, 0.5], [0.5, 0.5]], rewards=[0.0, 1.0], horizon=2)
    >>> tree = Tree(coin)
    >>> round(float(tree.terms(10).sum()), 6), round(tree.value(tree.policy(10)), 6)
    (0.75, 0.75)
    """

    def __init__(self, env: EnvLike) -> None:
        process = Simulator(as_problem(env))
        process.require_series("The expansion's series")
        self._layers, self._carries = layers(in_totals(process)), process.graph.carries
        _require_small(self._layers)
        self.parents: list[Array] = []
        self.chances: list[Array] = []
        self.rewards: list[Array] = []
        self._merged: list[Array] = []
        merged = np.zeros(1, int)
        for layer in self._layers:
            first = np.searchsorted(layer.sources, merged)
            degrees = np.bincount(layer.sources)[merged]
            parents = np.repeat(np.arange(len(merged)), degrees)
            edges = np.arange(len(parents)) + (first - np.cumsum(degrees) + degrees)[parents]
            merged = layer.targets[edges]
            self.parents.append(parents)
            self.chances.append(layer.chances[edges])
            self.rewards.append(layer.rewards[merged])
            self._merged.append(merged)

    def states(self, t: int) -> State:
        """Return the problem's state at each node of a date.

        Parameters
        ----------
        t : int
            The date, from 0 to the horizon.

        Returns
        -------
        State
            A batch of the problem's states, with a row for each node.

        Raises
        ------
        StopEnvError
            If `t` is out of range.
        """
        t = limits.whole("t", t, -len(self._layers), len(self._layers) - 1)
        nodes = states.take(self._layers[t].states, self._merged[t])
        return nodes.inner if self._carries else nodes

    def _discounts(self, t: int) -> Array | float:
        return self._layers[t].states.past.discounts[self._merged[t]] if self._carries else 1.0

    def less_martingale_of(self, process: list[Array]) -> "Tree":
        """Return the tree whose rewards are `Z - M`, for a martingale `M` made from a process.

        The increment of `M` at date `t` is `process[t]` less its expectation given date `t - 1`,
        discounted to date 0. `Z - M` has the same optimum and the same optimal policies as `Z`.

        Parameters
        ----------
        process : list of numpy.ndarray
            A finite value at each node, such as an estimate of the value function.

        Returns
        -------
        Tree
            A tree with the same nodes and the new rewards.
        """
        reduced, along = copy.copy(self), np.zeros(1)
        reduced.rewards = []
        for t, own in enumerate(process):
            values = own * self._discounts(t)
            along = (along - self._expectation(t, values))[self.parents[t]] + values
            reduced.rewards.append(self.rewards[t] - along)
        return reduced

    def z(self, k: int) -> list[Array]:
        """Compute the process `Z^k`.

        Parameters
        ----------
        k : int
            The level, from 1 to 10,000. `Z^1` is the reward.

        Returns
        -------
        list of numpy.ndarray
            `Z^k_t` at each node of each date `t`.

        Raises
        ------
        StopEnvError
            If `k` is out of range.
        """
        return next(islice(self._levels(), limits.whole("k", k, 1, limits.DEPTH) - 1, None))[0]

    def terms(self, depth: int) -> Array:
        """Compute the terms `L_k = E[max_t Z^k_t]` of the series.

        Parameters
        ----------
        depth : int
            The number of terms, from 1 to 10,000.

        Returns
        -------
        numpy.ndarray
            `L_1` to `L_depth`, shape (depth,). Their cumulative sums are the upper bounds `E_k`.

        Raises
        ------
        StopEnvError
            If `depth` is out of range.
        """
        depth = limits.whole("depth", depth, 1, limits.DEPTH)
        return np.array([term for _, term in islice(self._levels(), depth)])

    def policy(self, k: int, threshold: float | None = None) -> list[Array]:
        """Compute the policy `tau_k` of Corollary 1, which stops once `-Z^{k+1}_t <= threshold`.

        Parameters
        ----------
        k : int
            The level, from 1 to 9,999.
        threshold : float, optional
            In units of the reward. The default is the paper's `U / k`, where `U` is the range of
            the rewards. The policy then earns within `U / k` of the optimum.

        Returns
        -------
        list of numpy.ndarray
            Whether to stop at each node of each date.

        Raises
        ------
        StopEnvError
            If `k` is out of range.
        """
        rewards = np.concatenate(self.rewards)
        span = float(np.ptp(rewards[np.isfinite(rewards)]))
        limit = span / limits.whole("k", k, 1, limits.DEPTH) if threshold is None else threshold
        return [-z <= limit + 1e-13 * span for z in self.z(k + 1)]

    def value(self, policy: list[Array], process: list[Array] | None = None) -> float:
        """Compute the expected reward `E[Z_tau]` of a policy.

        Parameters
        ----------
        policy : list of numpy.ndarray
            Whether to stop at each node of each date. `tau` is the first date at which it is true
            and a stop is allowed, or else the horizon.
        process : list of numpy.ndarray, optional
            A process to take in place of `Z`, such as `z(k)`.

        Returns
        -------
        float
            The expectation of the process at date `tau`.

        Raises
        ------
        StopEnvError
            If `policy` is not a list of that kind.
        """
        try:
            decisions = [np.asarray(policy[t]) for t in range(len(self.rewards) - 1)]
        except (TypeError, LookupError):
            decisions = [np.empty(0)]
        if any(own.dtype.kind not in "biu" for own in decisions):
            raise StopEnvError(
                "A policy is a list with an array of booleans for each date, as tree.policy(k) "
                f"gives; got {policy!r:.60}."
            )
        process = self.rewards if process is None else process
        values = process[-1]
        for t in reversed(range(len(process) - 1)):
            values = np.where(
                policy[t] & np.isfinite(self.rewards[t]),
                process[t],
                self._expectation(t + 1, values),
            )
        return float(self._expectation(0, values)[0])

    def _levels(self) -> Iterator[tuple[list[Array], float]]:
        """Yield `Z^k` and `L_k` for k = 1, 2, ...: `Z^{k+1}_t = Z^k_t - E[max_s Z^k_s | F_t]`."""
        z = self.rewards
        while True:
            maximum = z[0]
            for t in range(1, len(z)):
                maximum = np.maximum(maximum[self.parents[t]], z[t])
            doob = [maximum]
            for t in reversed(range(len(z))):
                doob.append(self._expectation(t, doob[-1]))
            yield z, float(doob.pop()[0])
            z = [now - expected for now, expected in zip(z, reversed(doob), strict=True)]

    def _expectation(self, t: int, values: Array) -> Array:
        """The expectation of `values` at date `t`, given each node of date `t - 1`."""
        return np.bincount(self.parents[t], self.chances[t] * values)


def _require_small(dates: list[Layer]) -> None:
    histories: Array = np.ones(1)
    nodes = 0.0
    for t, layer in enumerate(dates):
        histories = np.bincount(layer.targets, histories[layer.sources])
        if (nodes := nodes + histories.sum()) > _MOST_NODES:
            raise StopEnvError(
                f"The exact expansion needs every history, and this problem has over "
                f"{_MOST_NODES:,} of them by date {t}. Use the fitted method of `expand`, or the "
                "`exact` agent if you need only the optimum."
            )
