"""Statistics for the checks. Their thresholds almost never fail a correct problem."""

import math

import numpy as np

from stopenv.runtime.states import Array

_FALSE_ALARM = 1e-9  # the chance that `laws_differ` is wrong about one column of equal laws
# Rows are dependent if the variance of their batch means, relative to that for independent rows,
# is above the first of these or below the second.
_SHARED, _CANCELLING = 4.5, 0.1
_FEWEST_ODD = 3  # the values that must differ from a column's median for it to count
_HIDDEN = 0.6  # a column with over this share of its variance unexplained is hidden
# Smaller shares count if they look like noise. The second applies where only one input varies.
_NOISE, _NOISE_IN_ONE = 0.01, 0.03
_NO_CURVE = 0.7  # it is noise if neighbours leave over this share of what a linear fit leaves
# The effective number of rows that must carry the errors, and that must carry a column's variance.
_FEWEST_ERRORS, _FEWEST_COMMON = 20, 10
_SINGLE_INPUTS = 12  # the first inputs, along each of which a neighbour is also sought


def same(one: Array, other: Array) -> bool:
    """Whether the arrays are equal but for rounding, which may depend on a row's place."""
    if one.shape != other.shape:
        return False
    if not one.size or one.dtype.kind == "O" or (one == other).all():
        return True
    if one.dtype.kind != "f":
        return False
    scale = np.abs(np.nan_to_num(one, posinf=0, neginf=0)).max(axis=0)
    return bool(np.isclose(one, other, rtol=1e-5, atol=1e-6 * scale, equal_nan=True).all())


def varies(rows: Array) -> Array:
    """Which columns of `rows`, shape (n, d), vary by more than rounding, shape (d,)."""
    return np.ptp(rows, axis=0) > 1e-6 * np.abs(rows).max(axis=0)


def laws_differ(one: Array, other: Array) -> bool:
    """Whether a Kolmogorov-Smirnov test tells any column of two samples apart.

    The shapes are (n, d) and (m, d). Near ties count as ties.
    """
    n, m = len(one), len(other)
    critical = math.sqrt(math.log(2 / _FALSE_ALARM) / 2 * (n + m) / (n * m))
    sorted_one, sorted_other = (np.sort(np.ascontiguousarray(x.T)) for x in (one, other))
    # Most pairs are so alike that neither distribution function ever leads by `critical`, and
    # a shifted comparison of the sorted samples shows that without a search.
    lead = int(critical * n)
    if n == m > lead and all(
        (a[:, lead:] >= b[:, : n - lead]).all()
        for a, b in ((sorted_one, sorted_other), (sorted_other, sorted_one))
    ):
        return False
    for a, b in zip(sorted_one, sorted_other, strict=True):
        slack = 1e-6 * (np.abs(a[n // 2]) + np.abs(b[m // 2])) + 1e-12 * (a[-1] - a[0])
        for lower, upper in ((a, b), (b, a)):
            ahead = np.arange(1, len(lower) + 1) / len(lower)
            if (
                np.max(ahead - np.searchsorted(upper, lower + slack, "right") / len(upper))
                > critical
            ):
                return True
    return False


def batches_are_dependent(batches: Array) -> bool:
    """Whether the means of `batches` vary far more or less than those of independent rows would.

    The shape is (40 or more, rows, columns). The cause is a shared draw, or draws made to cancel.
    """
    count, rows, _ = batches.shape
    flat = batches.reshape(count * rows, -1)
    columns = np.ascontiguousarray(flat.T[varies(flat)])
    both = np.concatenate([columns, _ranks(columns)])
    ratios = rows * both.reshape(-1, count, rows).mean(axis=2).var(axis=1) / both.var(axis=1)
    return bool(
        (ratios[len(columns) :] > _SHARED).any() or (ratios[: len(columns)] < _CANCELLING).any()
    )


def _ranks(rows: Array) -> Array:
    """For each entry, the number of smaller entries in its row."""
    order = np.argsort(rows)
    ordered, ranks = np.take_along_axis(rows, order, 1), np.empty(rows.shape)
    places = np.arange(rows.shape[1]) * (np.diff(ordered, prepend=-np.inf) > 0)
    np.put_along_axis(ranks, order, np.maximum.accumulate(places, axis=1), 1)
    return ranks


def unexplained(inputs: Array, targets: Array) -> Array:
    """The share of each target's variance that no linear fit or near neighbour explains.

    `inputs` has shape (n, d), `targets` has shape (n, k), and the result has shape (k,).
    """
    return np.minimum(*_shares(inputs, targets)[:2])


def hidden_column(shown: Array, columns: Array) -> Array | None:
    """One of `columns`, shape (n, k), that `shown`, shape (n, d), clearly does not determine."""
    # One or two odd values are no evidence, unless there is nothing at all to explain them by.
    odd = np.sum(columns != np.median(columns, axis=0), axis=0)
    columns = columns[:, varies(columns) & (odd >= (_FEWEST_ODD if varies(shown).any() else 1))]
    if not columns.size:
        return None
    columns = np.unique(columns, axis=1)
    moving = int(varies(shown).sum())
    if moving > 1:
        shown = np.hstack([shown, np.sort(shown[:, varies(shown)], axis=1)[:, [0, -1]]])
    linear, near, errors = _shares(shown, columns)
    share = np.minimum(linear, near)
    # A curve is told from noise by whether neighbours explain what a linear fit does not.
    noise = (share > _NOISE) & (near > _NO_CURVE * linear) | (share > _NOISE_IN_ONE) & (moving == 1)
    widespread = np.sum(errors**2, axis=0) ** 2 >= _FEWEST_ERRORS * np.sum(errors**4, axis=0)
    hidden = (share > _HIDDEN) | noise & widespread
    return columns[:, np.argmax(share * hidden)] if hidden.any() else None


def _shares(inputs: Array, targets: Array) -> tuple[Array, Array, Array]:
    """The shares of variance that a linear fit and the best neighbour leave, each of shape (k,).

    The third result is the neighbour's errors, shape (n, k).
    """
    n, known = len(inputs), inputs[:, varies(inputs)]
    centred = (targets - targets.mean(axis=0)) / targets.std(axis=0)
    if not known.shape[1]:
        return np.ones(targets.shape[1]), np.ones(targets.shape[1]), centred
    known = (known - known.mean(axis=0)) / known.std(axis=0)
    solution, _, rank, _ = np.linalg.lstsq(known, centred, rcond=1e-9)
    residual = centred - known @ solution
    errors = []
    for view in (known, *known.T[:_SINGLE_INPUTS, :, None]):
        lengths = np.sum(view**2, axis=1)
        distances = lengths[:, None] + lengths - 2 * view @ view.T + np.diag(np.full(n, np.inf))
        nearest = distances.argmin(axis=1)
        errors += [(values - values[nearest]) / math.sqrt(2) for values in (centred, residual)]
    best = np.mean(np.square(errors), axis=1).argmin(axis=0)
    least = np.array(errors)[best, :, np.arange(len(best))].T
    return np.sum(residual**2, axis=0) / max(n - 1 - rank, 1), np.mean(least**2, axis=0), least


def common(column: Array) -> bool:
    """Whether enough values differ from the median for `unexplained` to be trusted."""
    squares = (column - column.mean()) ** 2
    return bool(
        varies(column[:, None])[0] and squares.sum() ** 2 >= _FEWEST_COMMON * (squares @ squares)
    )
