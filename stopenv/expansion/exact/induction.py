"""The exact optimum of a finite problem, by backward induction with equal states merged."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from stopenv.core.graph import DecisionGraph
from stopenv.environments.making import EnvLike, as_problem
from stopenv.errors import StopEnvError
from stopenv.problems.simulator import Simulator
from stopenv.runtime import limits, states
from stopenv.runtime.seeds import Seed
from stopenv.runtime.states import Array, State

_MOST_EDGES = 30_000_000  # over all dates, to bound the memory
_MOST_STATES = 500_000  # at one date
_CLOSE = 1e-12  # the relative accuracy of a renewal's reward rate
_SIMULATE = "Use `solve`, or the fitted method of `expand`."


@dataclass(frozen=True)
class Layer:
    """The distinct states of one date, and the transitions into them, sorted by their source."""

    states: State
    rewards: Array
    sources: Array  # all 0 at date 0, where every transition comes from one root
    targets: Array
    chances: Array


def _require_listed(simulator: Simulator) -> None:
    if simulator.lists_transitions:
        simulator.require_look_ahead("Backward induction")
    else:
        raise StopEnvError(
            f"{simulator.name} does not list its transitions, so it has no exact solution. "
            "Write it as a stopenv.FiniteProblem, or use `solve`, or `expand` with the nested or "
            "the fitted method. Those only simulate it."
        )


def layers(simulator: Simulator) -> list[Layer]:
    """The states that the problem can reach at each date, with equal ones merged."""
    _require_listed(simulator)
    chances, options = simulator.outcomes(0, None)
    chances = chances[:, None]
    result: list[Layer] = []
    edges = 0
    for t in range(simulator.horizon + 1):
        if t:
            chances, options = simulator.outcomes(t, result[-1].states)
        sources, branches = np.nonzero(chances.T)
        reached = states.take(options, branches * chances.shape[1] + sources)
        keys = states.rounded(reached)
        _, first, targets = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        if (edges := edges + len(sources)) > _MOST_EDGES or len(first) > _MOST_STATES:
            raise StopEnvError(
                f"{simulator.name} is too large to solve exactly. It has {len(first):,} states at "
                f"date {t} and {edges:,} transitions so far; the limits are {_MOST_STATES:,} and "
                f"{_MOST_EDGES:,}. {_SIMULATE}"
            )
        limits.refuse_to_hold(
            edges * simulator.graph.modes, f"Solving {simulator.name} exactly", _SIMULATE
        )
        distinct = states.take(reached, first)
        rewards = simulator.available(t, distinct)
        result.append(
            Layer(distinct, rewards, sources, targets.ravel(), chances[branches, sources])
        )
    return result


def continuation_values(dates: list[Layer], graph: DecisionGraph) -> list[Array]:
    """The continuation values, shape (modes, states), before date 0 and then at each date."""
    from stopenv.core import bellman

    result = [np.zeros((graph.modes, len(dates[-1].rewards)))]
    for t, layer in reversed(list(enumerate(dates))):
        if t < graph.horizon and graph.carries:
            result[-1] = graph.carry(t, layer.states).of(result[-1])
        values = bellman.values(*graph.edges(t), graph.rewards(t, layer.states), result[-1])
        weighted = layer.chances * values[:, layer.targets]
        result.append(np.array([np.bincount(layer.sources, row) for row in weighted]))
    return result[::-1]


class _Solved(NamedTuple):
    value: float
    states: list[State]  # a batch for each date, or a single batch if there is no horizon
    continuation: list[Array]  # of those states, each (modes, states)
    graph: DecisionGraph


def _solved(simulator: Simulator) -> _Solved:
    """The exact solution. A renewal is solved at its optimal reward rate, which is its value."""
    _require_listed(simulator)
    solve = _by_policy_iteration(simulator) if simulator.is_endless else _by_induction(simulator)
    if not (prices := simulator.prices).renews:
        return solve(simulator.graph)

    from scipy.optimize import brentq

    def at(rate: float) -> _Solved:
        found = solve(simulator.priced(replace(prices, rate=rate)).graph)
        return found._replace(value=found.value - rate * prices.head)

    step, sign = prices.unit, np.sign(at(prices.rate).value)
    while sign * at(prices.rate + sign * step).value > 0:
        step *= 2
    ends = sorted([prices.rate, prices.rate + sign * step])
    rate = brentq(lambda x: at(x).value, *ends, xtol=_CLOSE * step) if sign else prices.rate
    # Just above the root, no rule that never renews can tie with the best.
    return at(rate + 4 * _CLOSE * step)._replace(value=rate)


def _by_induction(simulator: Simulator) -> Callable[[DecisionGraph], _Solved]:
    dates = layers(simulator)

    def solve(graph: DecisionGraph) -> _Solved:
        root, *values = continuation_values(dates, graph)
        return _Solved(float(root[graph.start, 0]), [d.states for d in dates], values, graph)

    return solve


def _by_policy_iteration(simulator: Simulator) -> Callable[[DecisionGraph], _Solved]:
    from stopenv.core import bellman
    from stopenv.expansion.exact import recurrent

    chain = recurrent.closure(simulator)

    def solve(graph: DecisionGraph) -> _Solved:
        later = recurrent.continuation_values(chain, graph)
        first = bellman.values(*graph.edges(0), graph.rewards(0, chain.states), later)[graph.start]
        return _Solved(float(first @ chain.starts), [chain.states], [later], graph)

    return solve


def solved_states(simulator: Simulator) -> tuple[list[Array], list[Array]]:
    """Solve a finite problem exactly, and return its states with their continuation values.

    Each list has an entry for each date with a decision. A problem with no horizon has one entry,
    which serves every date.

    Parameters
    ----------
    simulator : Simulator
        The simulator of a problem that lists its transitions, such as a `FiniteProblem`.

    Returns
    -------
    observations : list of numpy.ndarray
        The observations of the `n` distinct states of each date, shape (n, size).
    values : list of numpy.ndarray
        For one stop, the continuation values, shape (n,), which are infinite where a stop is not
        allowed. For several stops, the value that using a right gives up, with a row for each
        number of rights used. For switching, the continuation values, shape (modes, n).

    Raises
    ------
    StopEnvError
        If the problem does not list its transitions, or has too many states.
    """
    _, batches, values, graph = _solved(simulator)
    dates = [graph.date_of(graph.horizon)] if graph.is_endless else range(graph.decisions)
    observations = [simulator.observation(*step) for step in zip(dates, batches, strict=False)]
    if graph.actions:  # no action leads to a mode whose value is -inf
        return observations, [np.where(each == -np.inf, 0.0, each) for each in values[: len(dates)]]
    prices, rights = [], simulator.rights
    for t, state, continuation in zip(dates, batches, values, strict=False):
        is_closed = np.isinf(graph.rewards(t, state).max(axis=0))
        price = np.where(is_closed, np.inf, rights.prices(t, continuation))
        prices.append(price if rights.several else price[0])
    return observations, prices


def optimum(env: EnvLike) -> float:
    """Compute the optimal value `OPT` of a finite problem exactly.

    It uses backward induction, or policy iteration if there is no horizon. Equal states are merged,
    so it reaches horizons at which a `Tree` would be too large.

    Parameters
    ----------
    env : str, Problem or gymnasium.Env
        A problem that lists its transitions, such as a `FiniteProblem`, or its id or env.

    Returns
    -------
    float
        The greatest expected reward of any policy. For a `Renewal` it is the best long-run reward
        per period.

    Raises
    ------
    StopEnvError
        If the problem does not list its transitions, or has over 500,000 states at one date or 30
        million transitions in all. With no horizon, the limit is 200,000 states times modes.

    Examples
    --------
    >>> from stopenv.expansion import optimum
    >>> coin = stopenv.MarkovChain([[0.5, 0.5], [0.5, 0.5]], rewards=[0.0, 1.0], horizon=2)
    >>> round(optimum(coin), 6)
    0.75
    """
    simulator = Simulator(as_problem(env))
    if simulator.is_endless:  # policy iteration would not notice a value that has no limit
        from stopenv.longrun.growth import survey

        survey(simulator, Seed(0).rng("survey"))
    return _solved(simulator).value
