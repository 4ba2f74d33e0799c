"""The inputs of every regression: the reward, then a problem's features or generic ones."""

import numpy as np

from stopenv.core.process import REWARD, SEEN, Process
from stopenv.errors import StopEnvError
from stopenv.runtime import limits
from stopenv.runtime.kernels import kernel
from stopenv.runtime.states import Array

_RANKS = 6  # the number of largest coordinates, and of smallest ones, that become inputs
_BLOCK = 256  # the paths that are sorted at once, few enough for the fastest cache
_FLOAT = np.dtype(np.float64)
# The quantiles of the coordinates at which `pooled` has its knots.
_POOLED_LEVELS = (0.0, 0.04, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.96)
POOLS = len(_POOLED_LEVELS)
_KNOT_SAMPLE = 20_000  # about how many numbers those quantiles are taken from


def inputs(simulator: Process, t: int, reward: Array, seen: Array) -> Array:
    """The inputs at date `t`, shape (k, n). Paths are the last axis, so that loops vectorise."""
    coordinates = simulator.coordinates
    own, extra = simulator.features(t, seen[:, :coordinates]), seen[:, coordinates:]
    columns = seen[:, :coordinates] if own is None else own
    n, d = columns.shape
    if d > limits.INPUTS:
        raise StopEnvError(
            f"{simulator.name} gives {d:,} inputs to regress on, and the limit is "
            f"{limits.INPUTS:,}. Define `features` to return a few summaries of the state."
        )
    ranked = _ranked(d) if own is None else 0
    result = np.empty((1 + ranked + d + extra.shape[1], n))
    result[0] = reward
    result[1 + ranked : 1 + ranked + d] = columns.T
    result[1 + ranked + d :] = extra.T
    if ranked:
        _rank(result, ranked, d)
    return result


@kernel
def inputs_of_rows(
    observations: Array, features: Array, coordinates: int, size: int, knots: Array
) -> Array:
    """`inputs` as one kernel for a few rows, followed by the coordinates `pooled` at any `knots`.

    `features` has no rows if the problem defines none. An observation ends at column `size`.
    """
    n, start = len(observations), REWARD + 1
    d = features.shape[1] if len(features) else coordinates
    ranked = min(d, 2 * _RANKS) if d > 1 and not len(features) else 0
    count = 1 + ranked + d + size - start - coordinates
    result = np.zeros((count + len(knots), n))
    for i in range(n):
        result[0, i] = observations[i, REWARD]
        for j in range(d):
            result[1 + ranked + j, i] = (
                features[i, j] if len(features) else observations[i, start + j]
            )
        for j in range(coordinates, size - start):
            result[1 + ranked + d + j - coordinates, i] = observations[i, start + j]
    if ranked:
        _rank(result, ranked, d)
    if len(knots):
        _pool(observations[:, start : start + coordinates].T.copy(), knots, result[count:])
    return result


@kernel
def _rank(inputs: Array, ranked: int, d: int) -> None:
    """Fill the `ranked` rows after the reward from the `d` coordinates that follow them."""
    rows, top = inputs[1 + ranked : 1 + ranked + d], min(ranked, _RANKS)
    _extremes(rows, 1.0, inputs[1 : 1 + top])
    if ranked > top:
        _extremes(rows, -1.0, inputs[1 + top : 1 + ranked])


def observed_inputs(simulator: Process, t: int, observation: Array) -> Array:
    """Turn observations into the inputs that the built-in regressions use.

    The first input is the reward. Then come the problem's `features` if it has any. Otherwise its
    coordinates follow, and if there are several, up to six of the largest and six of the smallest
    come before them in sorted order. Any further columns, such as an agent's memory, come last.
    `input_names` names them all.

    Parameters
    ----------
    simulator : Simulator
        The problem's simulator, such as `training.simulator` or `simulator_of(agent)`.
    t : int
        The date of the observations.
    observation : numpy.ndarray
        A batch of observations, shape (n, size).

    Returns
    -------
    numpy.ndarray
        The inputs, shape (k, n), with a row for each input and a column for each observation.

    Raises
    ------
    StopEnvError
        If the problem has over 2,000 features or, without `features`, over 2,000 coordinates.
    """
    reward = simulator.graph.amounts_in(observation)
    return inputs(simulator, t, reward, simulator.seen_in(observation))


def input_names(simulator: Process) -> list[str]:
    """Return the names of the rows of `observed_inputs`.

    Parameters
    ----------
    simulator : Simulator
        The problem's simulator, such as `training.simulator` or `simulator_of(agent)`.

    Returns
    -------
    list of str
        `"reward"`, and then names such as `"features[0]"`, `"largest[0]"` or those of the
        coordinates.

    Raises
    ------
    StopEnvError
        If the problem has over 2,000 features or, without `features`, over 2,000 coordinates.
    """
    seen = simulator.seen(0, simulator.specimen)
    count, names = len(inputs(simulator, 0, np.zeros(len(seen)), seen)), simulator.column_names()
    own, extra = names[: simulator.coordinates], names[simulator.coordinates :]
    if simulator.features(0, seen[:, : len(own)]) is not None:
        return ["reward", *(f"features[{i}]" for i in range(count - 1 - len(extra))), *extra]
    ends = [f"{end}[{i}]" for end in ("largest", "smallest") for i in range(_RANKS)]
    return ["reward", *ends[: _ranked(len(own))], *names]


def earnings_input(simulator: Process) -> int | None:
    """The index of the input that holds an env's earnings so far, or None if fits need none."""
    if not simulator.shows_earnings or not simulator.graph.is_one_stop:
        return None
    extra = simulator.observation_size - SEEN.start - simulator.coordinates
    return len(input_names(simulator)) - extra


def leading_inputs(simulator: Process) -> Array:
    """A mask of the inputs, without the coordinates if their sorted values are inputs too."""
    kept, own = np.ones(len(input_names(simulator)), bool), simulator.coordinates
    if (
        _ranked(own)
        and simulator.features(0, simulator.seen(0, simulator.specimen)[:, :own]) is None
    ):
        kept[1 + _ranked(own) :][:own] = False
    return kept


def _ranked(coordinates: int) -> int:
    return min(coordinates, 2 * _RANKS) if coordinates > 1 else 0


def pooling_knots(coordinates: Array) -> Array:
    """The knots for `pooled`, or none if the coordinates are too few to need pooling."""
    if coordinates.shape[1] <= _RANKS:
        return np.zeros(0)
    return np.asarray(
        np.quantile(
            np.unique(coordinates[: 1 + _KNOT_SAMPLE // coordinates.shape[1]]), _POOLED_LEVELS
        )
    )


def pooled(coordinates: Array, knots: Array) -> Array:
    """For each knot, the sum over coordinates of `max(coordinate - knot, 0)`, shape (knots, n).

    A linear fit on these can represent `sum_j f(x_j)` for any curve `f`, in any dimension.
    """
    result = np.zeros((len(knots), len(coordinates)))
    _pool(np.ascontiguousarray(coordinates.T), knots, result)
    return result


@kernel
def _pool(rows: Array, knots: Array, out: Array) -> None:
    for start in range(0, rows.shape[1], _BLOCK):
        for d in range(len(rows)):
            source = rows[d, start : start + _BLOCK]
            for k in range(len(knots)):
                knot, total = knots[k], out[k, start : start + _BLOCK]
                for i in range(len(source)):
                    over = source[i] - knot
                    total[i] += over if over > 0 else 0.0


def largest(values: Array, count: int) -> Array:
    """Return the largest entries of each row, in descending order.

    It is made for many short rows, as in the `features` of a problem with many assets.

    Parameters
    ----------
    values : numpy.ndarray
        The numbers, shape (n, d).
    count : int
        How many to keep from each row, at least 1.

    Returns
    -------
    numpy.ndarray
        Floats of shape (n, min(count, d)).

    Examples
    --------
    >>> from stopenv.toolkit import largest
    >>> largest(np.array([[1, 5, 3], [9, 2, 4]]), 2).tolist()
    [[5.0, 3.0], [9.0, 4.0]]
    """
    return _largest(np.asarray(values, _FLOAT), count)


@kernel
def _largest(values: Array, count: int) -> Array:
    result = np.empty((min(count, values.shape[1]), len(values)))
    _extremes(np.ascontiguousarray(values.T), 1.0, result)
    return result.T


@kernel
def _extremes(rows: Array, sign: float, out: Array) -> None:
    """Fill `out` with each column's largest entries, or its smallest if `sign` is -1.

    This insertion sort uses only minima and maxima, so it vectorises over the paths.
    """
    n = rows.shape[1]
    carried = np.empty(min(n, _BLOCK))
    for start in range(0, n, _BLOCK):
        stop = min(start + _BLOCK, n)
        for d in range(len(rows)):
            source = rows[d, start:stop]
            for i in range(stop - start):
                carried[i] = sign * source[i]
            for rank in range(min(d, len(out))):
                kept = out[rank, start:stop]
                for i in range(stop - start):
                    a, b = kept[i], carried[i]
                    kept[i] = a if a > b else b
                    carried[i] = b if a > b else a
            if d < len(out):
                kept = out[d, start:stop]
                for i in range(stop - start):
                    kept[i] = carried[i]
    if sign < 0:
        for rank in range(len(out)):
            for i in range(n):
                out[rank, i] = -out[rank, i]
