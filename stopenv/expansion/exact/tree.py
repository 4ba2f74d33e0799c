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
    """Every history of a finite problem. A process on it is a list of one array per date.

    `Z^k` depends on past maxima, so histories cannot be merged as they are for the optimum.
    Node `i` of date `t` follows node `parents[t][i]`, with probability `chances[t][i]`.
    """

    def __init__(self, env: EnvLike) -> None:
        process = Simulator(as_problem(env))
        process.require_series("The expansion's series")
        self._graph, self._carries = layers(in_totals(process)), process.graph.carries
        _require_small(self._graph)
        self.parents: list[Array] = []
        self.chances: list[Array] = []
        self.rewards: list[Array] = []
        self._merged: list[Array] = []
        merged = np.zeros(1, int)
        for layer in self._graph:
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
        """The problem's state at each node of date `t`."""
        nodes = states.take(self._graph[t].states, self._merged[t])
        return nodes.inner if self._carries else nodes

    def _discounts(self, t: int) -> Array | float:
        return self._graph[t].states.past.discounts[self._merged[t]] if self._carries else 1.0

    def less_martingale_of(self, process: list[Array]) -> "Tree":
        """The tree of `Z - M`, where `M` sums the discounted innovations of `process`."""
        reduced, along = copy.copy(self), np.zeros(1)
        reduced.rewards = []
        for t, own in enumerate(process):
            values = own * self._discounts(t)
            along = (along - self._expectation(t, values))[self.parents[t]] + values
            reduced.rewards.append(self.rewards[t] - along)
        return reduced

    def z(self, k: int) -> list[Array]:
        """`Z^k` at every node, as one array for each date."""
        return next(islice(self._levels(), limits.whole("k", k, 1, limits.DEPTH) - 1, None))[0]

    def terms(self, depth: int) -> Array:
        """`L_1 .. L_depth`. Their running sums are the `E_k`."""
        depth = limits.whole("depth", depth, 1, limits.DEPTH)
        return np.array([term for _, term in islice(self._levels(), depth)])

    def policy(self, k: int, threshold: float | None = None) -> list[Array]:
        """Corollary 1: where to stop, which is where `-Z^{k+1}_t <= threshold`.

        The default is the paper's `U / k`, with `U` the range of the rewards.
        """
        rewards = np.concatenate(self.rewards)
        span = float(np.ptp(rewards[np.isfinite(rewards)]))
        limit = span / limits.whole("k", k, 1, limits.DEPTH) if threshold is None else threshold
        return [-z <= limit + 1e-13 * span for z in self.z(k + 1)]

    def value(self, policy: list[Array], process: list[Array] | None = None) -> float:
        """`E[process_tau]`, for the first date `tau` at which `policy` is true; `Z` by default."""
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
        """`Z^k` and `L_k = E[max_t Z^k_t]`, where `Z^{k+1}_t = Z^k_t - E[max_s Z^k_s | F_t]`."""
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


def _require_small(graph: list[Layer]) -> None:
    histories: Array = np.ones(1)
    nodes = 0.0
    for t, layer in enumerate(graph):
        histories = np.bincount(layer.targets, histories[layer.sources])
        if (nodes := nodes + histories.sum()) > _MOST_NODES:
            raise StopEnvError(
                f"The exact expansion needs every history, and there are over {_MOST_NODES:,} by "
                f"date {t}. Use the fitted method, or the `exact` agent for the optimum alone."
            )
