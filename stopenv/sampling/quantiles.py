"""Quantiles with no closed form, from tables made once. scipy's own are far slower."""

from functools import lru_cache
from typing import Any, Literal

import numpy as np

from stopenv.jit import kernel
from stopenv.states import Array

_REACH = 8.4  # past the largest normal that a 53-bit uniform gives
_KNOTS = 1_201


def gamma(z: Array, shape: float) -> Array:
    return np.exp(_spline("gamma", shape)(z))


def student(z: Array, df: float) -> Array:
    return np.sinh(_spline("student", df)(z))


def beta(z: Array, a: float, b: float) -> Array:
    return 1 / (1 + np.exp(-_spline("beta", a, b)(z)))


@lru_cache(maxsize=256)
def _spline(law: str, *shapes: float) -> Any:
    """The quantile on a scale where it is smooth. Each tail comes from its own probability."""
    from scipy import interpolate, special

    z = np.linspace(-_REACH, _REACH, _KNOTS)
    tail, left = special.ndtr(-np.abs(z)), z < 0
    if law == "gamma":
        lower, upper = special.gammaincinv(*shapes, tail), special.gammainccinv(*shapes, tail)
        values = np.log(np.where(left, lower, upper))
    elif law == "student":
        values = -np.sign(z) * np.arcsinh(special.stdtrit(*shapes, tail))
    else:
        lower, upper = special.betaincinv(*shapes, tail), special.betaincinv(*shapes[::-1], tail)
        values = np.where(left, special.logit(lower), -special.logit(upper))
    cubics = interpolate.CubicSpline(z, values).c

    def evaluate(points: Array) -> Array:
        cell = ((np.asarray(points) + _REACH) / (z[1] - z[0])).astype(np.intp)
        x = points - z[cell]
        return ((cubics[0][cell] * x + cubics[1][cell]) * x + cubics[2][cell]) * x + cubics[3][cell]

    return evaluate


def counts(u: Array, masses: Any) -> Array:
    """The quantiles of a law on 0, 1, 2, ... with these `masses`, in the memory layout of `u`."""
    order: Literal["C", "F"] = "F" if np.isfortran(np.asarray(u)) else "C"
    return _scan(np.cumsum(masses), np.ravel(u, order)).reshape(np.shape(u), order=order)[()]


@kernel
def _scan(cumulative: Array, u: Array) -> Array:
    result = np.zeros(len(u), np.int64)
    highest = u.max()
    for level in cumulative:
        if level >= highest:
            break
        for i in range(len(u)):
            result[i] += u[i] > level
    return result
