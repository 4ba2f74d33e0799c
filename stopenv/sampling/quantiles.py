"""Quantiles with no closed form, from tables or short sums. scipy's own are far slower."""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from stopenv.runtime.kernels import kernel
from stopenv.runtime.states import Array

_REACH = 8.4  # past the largest normal that a 53-bit uniform gives
_KNOTS = 1_201  # of a table's spline, evenly spaced in the normal score
_SPACING = 2 * _REACH / (_KNOTS - 1)
_MOST_COUNTS = 200  # a sum of masses stops here; no admitted law has a notable chance past it


def is_round(shapes: tuple[float, ...]) -> bool:
    """Whether the shape parameters are multiples of 0.5: one up to 32, or two with a sum up to 16.

    These make 624 tables in all. The cache holds them all, so none is built twice.
    """
    return sum(shapes) * len(shapes) <= 32 and shapes[0] % 0.5 == shapes[-1] % 0.5 == 0


def log_gamma(z: Any, shape: float) -> Any:
    return _look_up(_table("gamma", shape), z)


def arcsinh_student(z: Any, df: float) -> Any:
    return _look_up(_table("student", df), z)


def logit_beta(z: Any, a: float, b: float) -> Any:
    return _look_up(_table("beta", a, b), z)


@lru_cache(maxsize=1_024)  # 38 kB each
def _table(law: str, *shapes: float) -> Array:
    """A cubic spline of the quantile against the normal score, on a scale where it is smooth.

    Each half is computed from its own tail probability, which keeps the upper tail accurate.
    """
    from scipy import interpolate, special

    z = np.linspace(-_REACH, _REACH, _KNOTS)
    left, right = special.ndtr(z[z < 0]), special.ndtr(-z[z >= 0])
    if law == "gamma":
        lower = np.log(special.gammaincinv(*shapes, left))
        upper = np.log(special.gammainccinv(*shapes, right))
    elif law == "student":
        lower = np.arcsinh(special.stdtrit(*shapes, left))
        upper = -np.arcsinh(special.stdtrit(*shapes, right))
    else:
        lower = special.logit(special.betaincinv(*shapes, left))
        upper = -special.logit(special.betaincinv(*shapes[::-1], right))
    return np.ascontiguousarray(interpolate.CubicSpline(z, np.concatenate([lower, upper])).c.T)


def _look_up(table: Array, z: Any) -> Any:
    return _cubic(table, z) if type(z) is float else _each(_cubics, table, z, np.float64)


@kernel
def _cubic(table: Array, z: float) -> float:
    cell = min(max(int((z + _REACH) / _SPACING), 0), len(table) - 1)
    x = z - (cell * _SPACING - _REACH)
    return ((table[cell, 0] * x + table[cell, 1]) * x + table[cell, 2]) * x + table[cell, 3]


@kernel
def _cubics(table: Array, z: Array, out: Array) -> None:
    for i in range(len(z)):
        out[i] = _cubic(table, z[i])


def _each(fill: Any, table: Array, draws: Array, dtype: type) -> Array:
    """A kernel's value for each draw, in the memory layout of `draws`."""
    out: Array = np.empty_like(draws, dtype)
    fill(table, draws.ravel("K"), out.ravel("K"))
    return out


@kernel
def binomial_count(u: float, n: int, p: float) -> int:
    mirrored = p > 0.5  # counts the rarer outcome, so that the first mass cannot underflow
    if mirrored:
        u, p = 1.0 - u, 1.0 - p
    k, odds, mass = 0, p / (1.0 - p), math.exp(n * math.log1p(-p))
    while u > mass and k < min(n, _MOST_COUNTS):
        u -= mass
        k += 1
        mass *= odds * (n - k + 1) / k
    return n - k if mirrored else k


@kernel
def poisson_count(u: float, lam: float) -> int:
    k, mass = 0, math.exp(-lam)
    while u > mass and k < _MOST_COUNTS:
        u -= mass
        k += 1
        mass *= lam / k
    return k


def binomial_counts(u: Array, n: float | Array, p: float | Array) -> Array:
    if isinstance(p, np.ndarray) or isinstance(n, np.ndarray) or not 0 < n <= _MOST_COUNTS:
        return _counts(u, n, p)
    return _each(_scan, _binomial_masses(int(n), p), u, np.int64)


def poisson_counts(u: Array, lam: float | Array) -> Array:
    if isinstance(lam, np.ndarray):
        return _counts(u, -1, lam)
    return _each(_scan, _poisson_masses(lam), u, np.int64)


def _counts(u: Array, trials: float | Array, parameters: float | Array) -> Array:
    """Binomial, or with -1 `trials` Poisson, with parameters for each draw."""
    out = np.empty(u.shape, np.int64)
    n, x = (np.broadcast_to(x, u.shape).astype(float, "C").ravel() for x in (trials, parameters))
    _count_each(u.flatten(), n, x, out.ravel())
    return out


@kernel
def _count_each(u: Array, trials: Array, parameters: Array, out: Array) -> None:
    for i in range(len(u)):
        n, x = int(trials[i]), parameters[i]
        out[i] = binomial_count(u[i], n, x) if n >= 0 else poisson_count(u[i], x)


@kernel
def _binomial_masses(n: int, p: float) -> Array:
    masses, ways = np.empty(n), 1.0
    for k in range(n):
        masses[k] = ways * p**k * (1.0 - p) ** (n - k)
        ways *= (n - k) / (k + 1)
    return masses


@kernel
def _poisson_masses(lam: float) -> Array:
    masses, mass = np.empty(_MOST_COUNTS), math.exp(-lam)
    for k in range(_MOST_COUNTS):
        masses[k] = mass
        mass = mass * lam / (k + 1) if mass > 1e-30 else 0.0  # subnormal numbers are slow
    return masses


@kernel
def _scan(masses: Array, u: Array, out: Array) -> None:
    """The quantiles of a distribution on 0, 1, 2, ..., by a branch-free pass for each value."""
    lowest, highest, level, first = 1.0, 0.0, 0.0, 0
    for i in range(len(u)):
        lowest, highest = min(lowest, u[i]), max(highest, u[i])
    while first < len(masses) and level + masses[first] < lowest:
        level += masses[first]
        first += 1
    out[:] = first
    for mass in masses[first:]:
        level += mass
        if level >= highest:
            break
        for i in range(len(u)):
            out[i] += u[i] > level
