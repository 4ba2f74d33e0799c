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
    """The base class of a problem with finitely many outcomes at each step.

    Set `horizon`, and define `starts`, `transitions` and `reward`. `initial` and `advance` then
    sample from those lists. Such a problem has an exact optimum, which the agent `"exact"` finds by
    backward induction, and an exact expansion. The rest is as for any `Problem`.

    To list the outcomes of a `RunningProblem` or a `Switching`, inherit from both classes.

    Examples
    --------
    Roll a die up to three times, and keep the last face. The optimal value is 14/3.

    >>> class Dice(stopenv.FiniteProblem):
    ...     horizon = 2
    ...
    ...     def starts(self):
    ...         return np.full(6, 1 / 6), np.arange(1, 7)
    ...
    ...     def transitions(self, t, state):
    ...         return [(1 / 6, np.full_like(state, face)) for face in range(1, 7)]
    ...
    ...     def reward(self, t, state):
    ...         return state
    >>> print(f"{stopenv.expand(Dice, 1, 'exact').optimum:.4f}")
    4.6667
    """

    @abstractmethod
    def starts(self) -> tuple[Any, State]:
        """List the possible states at date 0.

        Returns
        -------
        probabilities : array_like, shape (k,)
            The probability of each state. They must sum to 1.
        states : ndarray, tuple or dict
            The k states as one batch, with a row for each.
        """

    @abstractmethod
    def transitions(self, t: int, state: State) -> Sequence[tuple[Any, State]]:
        """List the outcomes of the step from date `t` to `t + 1`.

        Parameters
        ----------
        t : int
            The date, from 0 to `horizon - 1`.
        state : ndarray, tuple or dict
            The states of n paths at date `t`.

        Returns
        -------
        list of (probability, next_states)
            One pair for each outcome. The probability is a number or has shape (n,), and the next
            states are a batch of n. On each path the probabilities must sum to 1.
        """

    def initial(self, n: int, rng: np.random.Generator) -> State:
        chances, options = first_outcomes(self)
        return states.take(options, rng.choice(len(chances), size=n, p=chances))

    def advance(self, t: int, state: State, rng: np.random.Generator) -> State:
        return picked(*outcomes(self, t, state), rng)


def picked(chances: Array, options: State, rng: np.random.Generator) -> State:
    """Draw one next state for each path, from the result of `outcomes`."""
    n = chances.shape[1]
    paths, order = np.arange(n), rare_first(chances)
    chances = chances if order is None else chances[order, paths]
    chosen = (rng.random(n) >= np.cumsum(chances[:-1], axis=0)).sum(axis=0)
    chosen = chosen if order is None else order[chosen, paths]
    return states.take(options, chosen * n + paths)


def lists_transitions(problem: Problem) -> bool:
    """Whether the problem has its own methods `starts` and `transitions`."""
    own = {*vars(problem), *(n for c in type(problem).__mro__ if c is not Problem for n in vars(c))}
    return all(n in own and callable(getattr(problem, n)) for n in ("starts", "transitions"))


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
    """The problem of stopping a Markov chain on the states `0..k-1`.

    An observation is `[date, reward of stopping now, number of the state]`.

    Parameters
    ----------
    transition : array_like, shape (k, k)
        `transition[i, j]` is the probability of moving from state i to state j. Each row must
        sum to 1.
    rewards : array_like, shape (k,) or (horizon + 1, k)
        The reward of stopping in each state, or at each date and in each state.
    horizon : int
        The last date, from 0 to 20,000.
    start : int or array_like of shape (k,), default 0
        The state at date 0, or the probability of each state.
    discount : float, default 1.0
        The rewards of date t are multiplied by `discount ** t`.

    Raises
    ------
    StopEnvError
        If the shapes do not agree, a number is not finite, `horizon` or `start` is out of range, or
        probabilities are negative or do not sum to 1.

    Examples
    --------
    Wait for state 1, which comes with probability 0.1 at each step.

    >>> chain = stopenv.MarkovChain([[0.9, 0.1], [0.5, 0.5]], rewards=[0.0, 1.0], horizon=2)
    >>> print(f"{stopenv.expand(chain, 1, 'exact').optimum:.2f}")
    0.19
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
        # Sensitivities rebuild the problem from the arguments as they were given.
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
    """A stopping problem that is given as a tree of scenarios.

    The root is at date 0, and `horizon` is the depth of the deepest leaf. A leaf at an earlier date
    keeps its reward until the horizon. The state is the number of a node, counted breadth first
    from 0 at the root.

    Parameters
    ----------
    root : mapping
        The first node. A node is `{"reward": 1.0, "children": [(probability, node), ...]}`, where
        the reward is the whole payoff of stopping there. A leaf has no `"children"`.

    Raises
    ------
    StopEnvError
        If a node has another form, a reward is not finite, or the probabilities of a node's
        children are negative or do not sum to 1.

    Examples
    --------
    Take 1 now, or toss a coin for 3 or nothing.

    >>> toss = [(0.5, {"reward": 3.0}), (0.5, {"reward": 0.0})]
    >>> tree = stopenv.ScenarioTree({"reward": 1.0, "children": toss})
    >>> print(f"{stopenv.expand(tree, 1, 'exact').optimum:.2f}")
    1.50
    """

    def __init__(self, root: Mapping[str, Any]) -> None:
        nodes, depths, branches = [root], [0], []
        for number, node in enumerate(nodes):  # The list grows during the loop.
            if not isinstance(node, Mapping) or set(node) - {"children"} != {"reward"}:
                raise StopEnvError(
                    "A node is a dict with the key 'reward' and, unless it is a leaf, 'children'; "
                    f"got {node!r:.60}."
                )
            children = node.get("children") or []
            if not all(isinstance(pair, Sequence) and len(pair) == 2 for pair in children):
                raise StopEnvError(
                    "A node's 'children' must be a list of pairs (probability, node)."
                )
            chances = distribution("A node's children", [p for p, _ in children] or [1])
            branches.append(
                (chances, len(nodes) + np.arange(len(children)) if children else number)
            )
            nodes += [child for _, child in children]
            depth = limits.whole("The depth of the tree", depths[number] + 1, 1, limits.HORIZON)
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
