"""Policy iteration on a finite problem with no horizon, over all the states that it can reach."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from stopenv.core import bellman
from stopenv.core.graph import FREE, DecisionGraph
from stopenv.errors import StopEnvError
from stopenv.longrun.stretches import steady_date
from stopenv.problems.simulator import Simulator
from stopenv.runtime import states
from stopenv.runtime.states import Array, State

# The most states times modes, and the most steps that it may take to reach them all.
_MOST_VALUES, _MOST_ROUNDS = 200_000, 2_000
_MOST_POLICIES = 10_000  # each is better than the last, so only rounding could reach this
_LEAK = 1e-13  # a negligible discount, which gives a finite value to a rule that never stops
_ROUNDING = 1e-11  # a smaller relative gain does not change an action


@dataclass(frozen=True)
class Closure:
    """All reachable states, their probabilities at date 0, and their sparse transition matrix."""

    states: State
    starts: Array
    moves: sparse.csr_array


def closure(simulator: Simulator) -> Closure:
    """Find the reachable states by breadth-first search."""
    t, most = steady_date(simulator) + 1, _MOST_VALUES // simulator.graph.modes
    numbers: dict[bytes, int] = {}
    found, edges = list[State](), []
    chances, options = simulator.outcomes(0, None)
    chances, first = chances[:, None], -1  # the root, before date 0, is state -1
    while len(found) < _MOST_ROUNDS and len(numbers) <= most:
        branches, sources = np.nonzero(chances)
        reached, known = states.take(options, branches * chances.shape[1] + sources), len(numbers)
        keys = states.rounded(reached)
        targets = np.array([numbers.setdefault(key.tobytes(), len(numbers)) for key in keys])
        edges.append((chances[branches, sources], first + sources + 1, targets))
        if len(numbers) == known:
            values, rows, columns = map(np.concatenate, zip(*edges, strict=True))
            moves = sparse.csr_array((values, (rows, columns)), shape=(known + 1, known))
            return Closure(states.concatenate(found), moves[[0]].toarray()[0], moves[1:])
        distinct, places = np.unique(targets, return_index=True)
        found.append(states.take(reached, places[distinct >= known]))
        (chances, options), first = simulator.outcomes(t, found[-1]), known
    raise StopEnvError(
        f"{simulator.name} has no horizon and too many states to solve exactly: it still reaches "
        f"new states after {len(numbers):,}. Cap any part of its state that keeps growing, set a "
        "horizon, or use `solve`."
    )


def continuation_values(chain: Closure, graph: DecisionGraph) -> Array:
    """The optimal continuation values, shape (modes, states). A dead-end mode has 0."""
    t, every_mode = graph.date_of(graph.horizon), bellman.every_mode(graph.modes)
    edges, rewards = graph.edges(t), graph.rewards(t, chain.states)
    carry = graph.carry(t, chain.states)
    moves = sparse.block_diag(
        [chain.moves * ((1 - _LEAK) * carry.discounts[:, None])] * graph.modes
    )
    size, n, modes = moves.shape[0], len(carry.running), np.arange(graph.modes)[:, None]
    # The first rule stops wherever it may.
    later = np.zeros((graph.modes, n))
    actions = bellman.decide(*edges, rewards, later, every_mode, np.inf)[0]
    for _ in range(_MOST_POLICIES):
        targets, rows = edges.targets[actions, modes], edges.rows[actions, modes]
        paid = np.where(rows == FREE, 0.0, rewards[rows, np.arange(n)])
        goes = np.flatnonzero(targets >= 0)
        following = (targets * n + np.arange(n)).ravel()[goes]
        taken = sparse.csr_array((np.ones(len(goes)), (goes, following)), shape=(size, size))
        known = np.tile(carry.running, graph.modes) + moves @ np.nan_to_num(paid.ravel(), neginf=0)
        later = splu((sparse.eye_array(size) - moves @ taken).tocsc()).solve(known).reshape(-1, n)
        best = bellman.decide(*edges, rewards, later, every_mode, 0.0)[0]
        worth = [bellman.follow(*edges[:2], rewards, later, every_mode, a) for a in (best, actions)]
        if not (gains := worth[0] > worth[1] + _ROUNDING * np.abs(later)).any():
            break
        actions = np.where(gains, best, actions)
    return later
