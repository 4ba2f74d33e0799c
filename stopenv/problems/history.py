"""The paper's own form: a function that continues a history, and a reward of the history."""

from collections.abc import Callable
from typing import Any

import numpy as np

from stopenv.errors import StopEnvError
from stopenv.problems import signatures
from stopenv.problems.problem import Problem, Traits
from stopenv.runtime import limits
from stopenv.runtime.states import Array

_LEADERS = 4  # So many of today's largest coordinates, and of its smallest, are features.
_RECENT = 256  # So many of the history's latest numbers are features.
_LOOP_SECONDS = 2e-5  # The assumed cost of a step, if histories are extended one at a time.


class HistoryProblem(Problem):
    """A stopping problem made of a function that extends a history and a reward of the history.

    This is the form in Chen and Goldberg's paper, and it needs no Markov state. The history at
    date t has shape (t + 1,), or (t + 1, dimension). Agents observe all of it, padded with zeros up
    to the horizon.

    Parameters
    ----------
    extend : callable
        `extend(history, rng)` returns the history followed by at least one new date. It may go all
        the way to the horizon. For date 0 it gets an empty history. It must draw only from `rng`.
    reward : callable
        `reward(history)` returns the whole payoff of stopping at the history's last date,
        discounted to date 0.
    horizon : int
        The last date, from 0 to 20,000.
    dimension : int, optional
        The number of values at each date. By default each date holds one number, and a history has
        no axis for them.
    batched : bool, default False
        Whether both functions take n histories at once, with the path as an extra first axis.
        `reward` then returns shape (n,). This is much faster.

    Raises
    ------
    StopEnvError
        If `extend` or `reward` is not a function of those arguments, or if `horizon` or `dimension`
        is out of range. A result of the wrong shape raises when the problem is first simulated.

    Examples
    --------
    >>> def extend(history, rng):
    ...     return np.append(history, 0.5 * history[-3:].sum() + rng.normal())
    >>> momentum = stopenv.HistoryProblem(extend, lambda history: history[-1], horizon=4)
    >>> observation, _ = stopenv.make(momentum).reset(seed=0)
    >>> observation.shape  # the date, the reward and five dates of history
    (7,)
    """

    def __init__(
        self,
        extend: Callable[[Array, np.random.Generator], Any],
        reward: Callable[[Array], Any],
        horizon: int,
        *,
        dimension: int | None = None,
        batched: bool = False,
    ) -> None:
        if not signatures.accepts(extend, 2):
            raise StopEnvError("HistoryProblem's extend must be a function of (history, rng).")
        if not signatures.accepts(reward, 1):
            raise StopEnvError("HistoryProblem's reward must be a function of (history).")
        self.horizon = limits.whole("horizon", horizon, 0, limits.HORIZON)
        self._extend, self._reward, self._batched = extend, reward, batched
        self._point = (
            () if dimension is None else (limits.whole("dimension", dimension, 1, limits.WIDTH),)
        )
        if not batched:
            self.traits = Traits(step_seconds=_LOOP_SECONDS, one_at_a_time=True)

    def initial(self, n: int, rng: np.random.Generator) -> Array:
        return self.advance(-1, np.zeros((n, self.horizon + 1, *self._point)), rng)

    def advance(self, t: int, state: Array, rng: np.random.Generator) -> Array:
        past = state[:, : t + 1]
        if self._batched:
            state[:, t + 1] = self._next(past, self._extend(past.copy(), rng))
            return state
        from stopenv.sampling.rows import RowGenerator

        rows = RowGenerator(rng, len(state))
        longer = [self._extend(history, rows.at(i)) for i, history in enumerate(past.copy())]
        rows.finish()
        try:
            longer = [np.asarray(path)[: t + 2] for path in longer]
        except (IndexError, ValueError):
            longer = []
        state[:, t + 1] = self._next(past, longer)
        return state

    def reward(self, t: int, state: Array) -> Any:
        histories = state[:, : t + 1].copy()
        return self._reward(histories) if self._batched else list(map(self._reward, histories))

    def features(self, t: int, seen: Array) -> Array:
        # These are the history's extremes, its latest dates, and today's order statistics.
        history = seen.reshape(len(seen), self.horizon + 1, -1)
        past, lags = history[:, t::-1], max(_RECENT // history.shape[2], 1)
        recent = np.zeros_like(history[:, :lags])
        recent[:, : t + 1] = past[:, :lags]
        columns = [past.max(axis=1), past.min(axis=1), recent.reshape(len(seen), -1)]
        if history.shape[2] > 1:
            ranked = np.sort(history[:, t], axis=1)
            columns += [ranked[:, -_LEADERS:], ranked[:, :_LEADERS]]
        return np.hstack(columns)

    def _next(self, past: Array, longer: Any) -> Array:
        """The first new date of the `longer` histories. It raises unless they extend `past`."""
        n, dates = past.shape[:2]
        try:
            paths = np.asarray(longer, dtype=float)
        except (TypeError, ValueError):
            paths = np.empty(0)
        if (
            paths.ndim != past.ndim
            or len(paths) != n
            or paths.shape[2:] != self._point
            or (paths.shape[1] <= dates or not np.allclose(paths[:, :dates], past, equal_nan=True))
        ):
            shape = past.shape[0 if self._batched else 1 :]
            raise StopEnvError(
                f"extend got a history of shape {shape}. It must give back that history followed "
                "by at least one new date. If a date holds several numbers, set `dimension`."
            )
        return paths[:, dates]
