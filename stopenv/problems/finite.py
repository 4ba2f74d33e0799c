"""Problems with finitely many states, which can also be solved exactly."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from stopenv.errors import StopEnvError
from stopenv.problems.problem import Problem
from stopenv.runtime import limits, states
from stopenv.runtime.states import Array, State
from stopenv.sampling.outcomes import rare_first


class FiniteProblem(Problem):
    """A problem that lists its outcomes. `initial` and `advance` follow from the lists."""

    @abstractmethod
    def starts(self) -> tuple[Any, State]:
        """The probabilities, shape (k,), and the batch of the k possible states at date 0."""

    @abstractmethod
    def transitions(self, t: int, state: State) -> Sequence[tuple[Any, State]]:
        """Each outcome for a batch: its probability (a number, or one per path) and next states."""

    def initial(self, n: int, rng: np.random.Generator) -> State:
        chances, options = first_outcomes(self)
        return states.take(options, rng.choice(len(chances), size=n, p=chances))

    def advance(self, t: int, state: State, rng: np.random.Generator) -> State:
        return picked(*outcomes(self, t, state), rng)


def picked(chances: Array, options: State, rng: np.random.Generator) -> State:
    """One of each path's `outcomes`, at random."""
    n = chances.shape[1]
    paths, order = np.arange(n), rare_first(chances)
    chances = chances if order is None else chances[order, paths]
    chosen = (rng.random(n) >= np.cumsum(chances[:-1], axis=0)).sum(axis=0)
    chosen = chosen if order is None else order[chosen, paths]
    return states.take(options, chosen * n + paths)


def lists_transitions(problem: Problem) -> bool:
    own = {*vars(problem), *(n for c in type(problem).__mro__ if c is not Problem for n in vars(c))}
    return {"starts", "transitions"} <= own


def first_outcomes(problem: Any) -> tuple[Array, State]:
    """The chances and the states at date 0."""
    label, listed = f"{type(problem).__name__}.starts", problem.starts()
    chances, options = (
        listed if isinstance(listed, tuple | list) and len(listed) == 2 else ([1], None)
    )
    chances = distribution(label, chances)
    if any(
        not isinstance(x, np.ndarray) or x.shape[:1] != chances.shape
        for x in states.leaves(options)
    ):
        raise StopEnvError(
            f"{label} must give (probabilities, states), the states as a numpy array with one row "
            "for each probability, as in `[1.0], np.array([0])`."
        )
    return chances, options


def outcomes(problem: Any, t: int, state: State) -> tuple[Array, State]:
    """The chances, shape (outcomes, n), and the matching next states in one batch."""
    n, label = states.count(state), f"{type(problem).__name__}.transitions at date {t}"
    listed = list(problem.transitions(t, state))
    try:
        chances = np.array([np.broadcast_to(chance, n) for chance, _ in listed], dtype=float)
        options = states.concatenate([following for _, following in listed])
        if states.count(options) != chances.size:
            raise ValueError
    except (TypeError, ValueError):
        raise StopEnvError(
            f"{label} must give a list of (probability, next states), each for all {n} paths."
        ) from None
    return distribution(label, chances), options


def distribution(label: str, chances: Any) -> Array:
    """`chances` as floats that sum to 1 along the first axis."""
    array = _numbers(label, chances)
    if not array.ndim or not array.size or array.min() < 0:
        raise StopEnvError(f"{label} must give a list of probabilities, none of them negative.")
    totals = np.atleast_1d(array.sum(axis=0))
    if (worst := np.abs(totals - 1)).max() > 1e-8:
        raise StopEnvError(
            f"{label}: probabilities must sum to 1; they sum to {totals[worst.argmax()]:.9g}."
        )
    return array / array.sum(axis=0)


def _numbers(label: str, values: Any) -> Array:
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if not np.isfinite(array).all():
        raise StopEnvError(
            f"{label} must be finite numbers in a regular array; got {values!r:.60}."
        )
    return array


class MarkovChain(FiniteProblem):
    """A chain on states `0..k-1`, with `transition[i, j]` the chance of moving from `i` to `j`.

    `rewards` has shape (k,) or (horizon + 1, k), and is multiplied by `discount ** t`.
    `start` is a state, or the probabilities of all of them.
    """

    def __init__(
        self, transition: Any, rewards: Any, horizon: int, start: Any = 0, discount: float = 1.0
    ) -> None:
        self.horizon = limits.whole("horizon", horizon, 0, limits.HORIZON)
        matrix, table = _numbers("transition", transition), _numbers("rewards", rewards)
        k = len(matrix) if matrix.ndim else 0
        if matrix.shape != (k, k) or table.shape not in ((k,), (horizon + 1, k)):
            raise StopEnvError(
                "MarkovChain needs a transition matrix (k, k), and rewards (k,) or "
                f"(horizon + 1, k); got {matrix.shape} and {table.shape}."
            )
        self._matrix = distribution("Each row of transition", matrix.T).T
        # As they were given, for sensitivities.
        self._transition, self._rewards, self._start = transition, rewards, start
        self._discount = discount
        self._table = table * _numbers("discount", discount) ** np.arange(horizon + 1)[:, None]
        if np.ndim(start) == 0:
            start = np.arange(k) == limits.whole("start", start, 0, k - 1)
        self._first = distribution("start", start)
        if self._first.shape != (k,):
            raise StopEnvError(f"start needs {k} probabilities; got shape {self._first.shape}.")
        self._order = rare_first(self._matrix.T)
        rows = self._matrix
        if self._order is not None:
            rows = np.take_along_axis(rows, self._order.T, axis=1)
        # Row i's cumulative chances, raised by i, so that one search serves every row.
        self._ladder = (np.arange(k)[:, None] + np.cumsum(rows, axis=1).clip(0, 1)).ravel()

    def starts(self) -> tuple[Array, Array]:
        return self._first, np.arange(len(self._first))

    def transitions(self, t: int, state: Array) -> list[tuple[Array, Array]]:
        return [(column, np.full_like(state, j)) for j, column in enumerate(self._matrix[state].T)]

    def advance(self, t: int, state: Array, rng: np.random.Generator) -> Array:
        k = len(self._first)
        found = np.searchsorted(self._ladder, state + rng.random(len(state)), side="right")
        chosen = np.clip(found - k * state, 0, k - 1)
        return chosen if self._order is None else self._order[chosen, state]

    def reward(self, t: int, state: Array) -> Array:
        return self._table[t, state]


class ScenarioTree(FiniteProblem):
    """A tree of nodes `{"reward": 1.0, "children": [(probability, node), ...]}`.

    The state is the node's number. A leaf before the last date keeps its reward to the end.
    """

    def __init__(self, root: Mapping[str, Any]) -> None:
        nodes, depths, branches = [root], [0], []
        for number, node in enumerate(nodes):  # grows as it goes
            if not isinstance(node, Mapping) or set(node) - {"children"} != {"reward"}:
                raise StopEnvError(
                    f"A node is {{'reward': number, 'children': [...]}}; got {node!r:.60}."
                )
            children = node.get("children") or []
            if not all(isinstance(pair, Sequence) and len(pair) == 2 for pair in children):
                raise StopEnvError("A node's children are pairs (probability, node).")
            chances = distribution("A node's children", [p for p, _ in children] or [1])
            branches.append(
                (chances, len(nodes) + np.arange(len(children)) if children else number)
            )
            nodes += [child for _, child in children]
            depth = limits.whole("The depth", depths[number] + 1, 1, limits.HORIZON)
            depths += [depth] * len(children)
        self.horizon = max(depths)
        self._rewards = _numbers("The rewards", [node["reward"] for node in nodes])
        self._chances = np.zeros((max(len(chances) for chances, _ in branches), len(nodes)))
        self._children = np.zeros(self._chances.shape, int)
        for number, (chances, children) in enumerate(branches):
            self._chances[: len(chances), number] = chances
            self._children[: len(chances), number] = children

    def starts(self) -> tuple[Array, Array]:
        return np.ones(1), np.zeros(1, int)

    def transitions(self, t: int, state: Array) -> list[tuple[Array, Array]]:
        return list(zip(self._chances[:, state], self._children[:, state], strict=True))

    def reward(self, t: int, state: Array) -> Array:
        return self._rewards[state]
