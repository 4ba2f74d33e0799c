"""A hidden Markov model with stops, and Bayes' rule on it.

A *signal* is what one step shows and pays. Each signal has the hidden states that are consistent
with it, and a *belief* gives their probabilities. Signal 0 stands before date 0, and has one state.
"""

from typing import NamedTuple

import numpy as np

from stopenv.runtime.kernels import kernel
from stopenv.runtime.states import Array

SIGNAL, CHANCES = 0, 1  # a belief is the row [last signal, probability of each of its states]


class Table(NamedTuple):
    """The model in flat arrays. Each `..._starts` has offsets into another, as in a CSR matrix."""

    signals: Array  # (signals, size): the observation, the reward and whether the episode ends
    date_starts: Array  # the signals of date `t` start at entry `t + 1`
    state_starts: Array  # where each signal's hidden states start
    successor_starts: Array  # where each signal's `successors` start
    successors: Array  # the signals that may follow
    edge_starts: Array  # where each state's transitions, or edges, start
    branches: Array  # for each edge, the place of its next signal among the successors
    targets: Array  # for each edge, the place of its next state among that signal's states
    chances: Array  # for each edge, its probability
    gains: Array  # (states, ways): the mean reward of each way to stop


def root(table: Table, n: int) -> Array:
    """`n` beliefs before date 0."""
    beliefs = np.zeros((n, CHANCES + np.diff(table.state_starts).max()))
    beliefs[:, CHANCES] = 1
    return beliefs


def signals_of(table: Table, t: int) -> range:
    return range(table.date_starts[t + 1], table.date_starts[t + 2])


def hides_a_state(table: Table) -> bool:
    """Whether one step from some state can lead to two states that look the same."""
    sources = np.repeat(np.arange(len(table.gains)), np.diff(table.edge_starts))
    return len(np.unique([sources, table.branches], axis=1).T) < len(sources)


def require_whole(table: Table) -> None:
    """Raise a `ValueError` unless every index is in range. Compiled code would not notice."""
    widths, counts = np.diff(table.state_starts), np.diff(table.successor_starts)
    cuts = [
        (table.date_starts, len(table.date_starts) - 1, len(table.signals)),
        (table.state_starts, len(table.signals), len(table.gains)),
        (table.successor_starts, len(table.signals), len(table.successors)),
        (table.edge_starts, len(table.gains), len(table.chances)),
    ]
    for starts, parts, total in cuts:
        if len(starts) != parts + 1 or starts[0] or starts[-1] != total or min(np.diff(starts)) < 0:
            raise ValueError("the arrays of a table do not fit together")
    source = np.repeat(np.repeat(np.arange(len(widths)), widths), np.diff(table.edge_starts))
    indexes = table.successors, table.branches, table.targets
    if (
        min(part.min() for part in indexes) < 0
        or table.successors.max() >= len(widths)
        or (table.branches >= counts[source]).any()
        or (
            table.targets
            >= widths[table.successors[table.successor_starts[source] + table.branches]]
        ).any()
    ):
        raise ValueError("the arrays of a table do not fit together")


@kernel
def branch_chances(table: Table, beliefs: Array) -> Array:
    """The probability of each successor of each belief's signal, shape (most successors, n)."""
    most = 1
    for belief in beliefs:
        signal = int(belief[SIGNAL])
        most = max(most, table.successor_starts[signal + 1] - table.successor_starts[signal])
    result = np.zeros((most, len(beliefs)))
    for i in range(len(beliefs)):
        belief = beliefs[i]
        signal = int(belief[SIGNAL])
        first = table.state_starts[signal]
        for state in range(first, table.state_starts[signal + 1]):
            weight = belief[CHANCES + state - first]
            if weight > 0:
                for edge in range(table.edge_starts[state], table.edge_starts[state + 1]):
                    result[table.branches[edge], i] += weight * table.chances[edge]
    return result


@kernel
def update(table: Table, belief: Array, branch: int, result: Array) -> float:
    """Write the belief after this successor to `result`, and return the successor's probability.

    If that is 0, all the successor's states are taken to be equally likely.
    """
    signal, total = int(belief[SIGNAL]), 0.0
    first, start = table.state_starts[signal], table.successor_starts[signal]
    following = table.successors[min(start + branch, table.successor_starts[signal + 1] - 1)]
    result[:] = 0
    for state in range(first, table.state_starts[signal + 1]):
        weight = belief[CHANCES + state - first]
        if weight > 0:
            for edge in range(table.edge_starts[state], table.edge_starts[state + 1]):
                if table.branches[edge] == branch:
                    result[CHANCES + table.targets[edge]] += weight * table.chances[edge]
                    total += weight * table.chances[edge]
    result[SIGNAL] = following
    width = table.state_starts[following + 1] - table.state_starts[following]
    for slot in range(CHANCES, CHANCES + width):
        result[slot] = result[slot] / total if total > 0 else 1 / width
    return total


@kernel
def updated(table: Table, beliefs: Array, branches: Array) -> Array:
    """The beliefs after these successors. Row `i` follows belief `i` modulo their number."""
    result = np.empty((len(branches), beliefs.shape[1]))
    for i in range(len(branches)):
        update(table, beliefs[i % len(beliefs)], branches[i], result[i])
    return result


@kernel
def expected_gains(table: Table, beliefs: Array) -> Array:
    """The mean reward of each way to stop, shape (n, ways)."""
    result = np.zeros((len(beliefs), table.gains.shape[1]))
    for i in range(len(beliefs)):
        belief = beliefs[i]
        signal = int(belief[SIGNAL])
        first = table.state_starts[signal]
        for state in range(first, table.state_starts[signal + 1]):
            for way in range(result.shape[1]):
                result[i, way] += belief[CHANCES + state - first] * table.gains[state, way]
    return result


def drawn(table: Table, beliefs: Array, uniforms: Array) -> Array:
    """The next beliefs, with each successor sampled by inversion from one of the `uniforms`."""
    through = np.cumsum(branch_chances(table, beliefs), axis=0)
    return updated(table, beliefs, (uniforms * through[-1] >= through[:-1]).sum(axis=0))
