"""Backward induction on a finite problem, with equal states merged."""

from dataclasses import dataclass

import numpy as np

from stopenv.core.graph import DecisionGraph
from stopenv.environments.making import EnvLike, as_problem
from stopenv.errors import StopEnvError
from stopenv.problems.simulator import Simulator
from stopenv.runtime import limits, states
from stopenv.runtime.states import Array, State

_MOST_EDGES = 30_000_000  # over all dates, to bound the memory
_MOST_STATES = 500_000  # at one date
_BITS = 2.0**40  # states that agree to this relative precision are equal


@dataclass(frozen=True)
class Layer:
    """The distinct states of one date, and the edges into them, sorted by their source."""

    states: State
    rewards: Array
    sources: Array  # all 0 at date 0, for a root before it
    targets: Array
    chances: Array


def layers(simulator: Simulator) -> list[Layer]:
    if simulator.lists_transitions:
        simulator.require_look_ahead("Backward induction")
    else:
        raise StopEnvError(
            f"{simulator.name} does not list its transitions, so it has no exact solution. "
            "Subclass stopenv.FiniteProblem, or use the fitted method."
        )
    chances, options = simulator.outcomes(0, None)
    chances = chances[:, None]
    result: list[Layer] = []
    edges = 0
    for t in range(simulator.horizon + 1):
        if t:
            chances, options = simulator.outcomes(t, result[-1].states)
        sources, branches = np.nonzero(chances.T)
        reached = states.take(options, branches * chances.shape[1] + sources)
        mantissas, exponents = np.frexp(states.flatten(reached))
        keys = np.ldexp(np.rint(mantissas * _BITS) / _BITS, exponents) + 0.0
        _, first, targets = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        if (edges := edges + len(sources)) > _MOST_EDGES or len(first) > _MOST_STATES:
            raise StopEnvError(
                f"{simulator.name} has {len(first):,} states at date {t} and {edges:,} transitions "
                f"so far; the limits are {_MOST_STATES:,} and {_MOST_EDGES:,}. "
                "Use the fitted method."
            )
        limits.refuse_to_hold(edges * simulator.graph.modes, "Its values", "Use the fitted method.")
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


def solved_states(simulator: Simulator) -> tuple[list[Array], list[Array]]:
    """The states' observations and continuation values, at each date with a decision.

    With several stops, the latter is what a use gives up, with a row for each number of uses made.
    With switching, it has a row for each mode.
    """
    dates, rights, graph = layers(simulator), simulator.rights, simulator.graph
    values = continuation_values(dates, graph)[1 : 1 + graph.decisions]
    observations = [simulator.observation(t, dates[t].states) for t in range(graph.decisions)]
    if graph.actions:  # no action leads to a mode whose value is -inf
        return observations, [np.where(each == -np.inf, 0.0, each) for each in values]
    prices = []
    for t, continuation in enumerate(values):
        price = np.where(np.isinf(dates[t].rewards), np.inf, rights.prices(t, continuation))
        prices.append(price if rights.several else price[0])
    return observations, prices


def optimum(env: EnvLike) -> float:
    """`OPT` of a finite problem."""
    simulator = Simulator(as_problem(env))
    graph = simulator.graph
    return float(continuation_values(layers(simulator), graph)[0][graph.start, 0])
