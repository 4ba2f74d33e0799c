"""Backward induction on a finite problem, with equal states merged."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from stopenv.environments.making import EnvLike, as_problem
from stopenv.errors import StopEnvError
from stopenv.problems import finite
from stopenv.problems.rights import Rights
from stopenv.problems.simulator import Simulator
from stopenv.runtime import limits, states
from stopenv.runtime.states import Array, State

_MOST_EDGES = 30_000_000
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
    problem: Any = simulator.problem
    if finite.lists_transitions(problem):
        simulator.require_look_ahead("Backward induction")
    else:
        raise StopEnvError(
            f"{simulator.name} does not list its transitions, so it has no exact solution. "
            "Subclass stopenv.FiniteProblem, or use the fitted method."
        )
    chances, options = finite.first_outcomes(problem)
    chances = chances[:, None]
    result: list[Layer] = []
    edges = 0
    for t in range(simulator.horizon + 1):
        if t:
            chances, options = finite.outcomes(problem, t - 1, states.copy(result[-1].states))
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
        limits.refuse_to_hold(
            edges * simulator.rights.modes, "Its values", "Use the fitted method."
        )
        distinct = states.take(reached, first)
        rewards = simulator.available(t, distinct)
        result.append(
            Layer(distinct, rewards, sources, targets.ravel(), chances[branches, sources])
        )
    return result


def continuation_values(graph: list[Layer], rights: Rights) -> list[Array]:
    """The value of waiting in each mode: before date 0, then in each state of each date."""
    result = [np.zeros((rights.modes, len(graph[-1].rewards)))]
    for t, layer in reversed(list(enumerate(graph))):
        uses = layer.rewards > rights.prices(t, result[-1])
        values = rights.followed(layer.rewards, result[-1], uses)[:, layer.targets]
        result.append(np.array([np.bincount(layer.sources, layer.chances * v) for v in values]))
    return result[::-1]


def solved_states(simulator: Simulator) -> tuple[list[Array], list[Array]]:
    """For each date with a decision, every state's observation and its value of waiting.

    With several stops, the latter is what a use gives up, with a row for each number of uses made.
    """
    graph, rights = layers(simulator.plain), simulator.rights
    observations, prices = [], []
    for t, waiting in enumerate(continuation_values(graph, rights)[1 : 1 + rights.decisions]):
        observations.append(simulator.observation(t, graph[t].states))
        price = np.where(np.isinf(graph[t].rewards), np.inf, rights.prices(t, waiting))
        prices.append(price if rights.several else price[0])
    return observations, prices


def optimum(env: EnvLike) -> float:
    """`OPT` of a finite problem."""
    simulator = Simulator(as_problem(env))
    return float(continuation_values(layers(simulator), simulator.rights)[0][0, 0])
