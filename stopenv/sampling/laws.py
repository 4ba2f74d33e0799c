"""The distributions that can be drawn by inversion, and the parameters for which they can."""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np

from stopenv.sampling import quantiles

LARGEST = sys.float_info.max
MOST_INTEGERS = 2**24  # below this, 53 bits make the values equally likely to 2 parts in 10^9
MOST_TRIALS = 200  # a binomial count of up to so many trials is found by adding up its masses
MOST_EVENTS = 50  # the greatest mean of a Poisson count, or of a longer binomial, found that way


@dataclass(frozen=True, slots=True)
class Law:
    """A distribution, given by its quantile function. Parameters are floats or float64 arrays."""

    quantile: Callable[..., Any]  # takes ONE or MANY, the standard draws, and the parameters
    admits: Callable[..., bool]  # takes the parameters; false wherever numpy would raise
    normal: bool = False  # whether the standard draws are normal, not uniform
    # Gives the shape parameters that its table of quantiles depends on.
    tabled: Callable[..., tuple[float, ...]] | None = None


def _exp(x: float) -> float:
    try:
        return math.exp(x)
    except OverflowError:
        return math.inf


# The functions that a quantile uses: for one Python number, which is far quicker, and for an array.
ONE = SimpleNamespace(
    **{f.__name__: f for f in (math.log, math.log1p, math.expm1, math.sinh, math.copysign)},
    exp=_exp,
    ceil=math.ceil,
    minimum=min,
    whole=int,
    binomial=lambda u, n, p: quantiles.binomial_count(u, int(n), p),
    poisson=quantiles.poisson_count,
)
MANY = SimpleNamespace(
    **{f.__name__: f for f in (np.log, np.log1p, np.expm1, np.sinh, np.copysign)},
    exp=np.exp,
    ceil=np.ceil,
    minimum=np.minimum,
    whole=lambda x: x.astype(np.int64),
    binomial=quantiles.binomial_counts,
    poisson=quantiles.poisson_counts,
)


def _within(x: Any, least: float = 0.0, most: float = math.inf) -> bool:
    """Whether all of `x` is in the range. NaN is not, nor -0.0, which numpy counts as negative."""
    if type(x) is float:
        return least <= x <= most and (x > 0 or math.copysign(1, x) > 0)
    lowest = x.min()
    return bool(
        lowest >= least
        and (most == math.inf or x.max() <= most)
        and (lowest > 0 or not np.signbit(x).any())
    )


def _shared(x: Any, least: float = 0.5, most: float = 1e4) -> bool:
    """Whether all draws share one parameter. The default range is where tables are accurate."""
    return type(x) is float and least <= x <= most


def _scaled(loc: Any, scale: Any) -> bool:
    return _within(scale)


def _few_successes(n: Any, p: Any) -> bool:
    """Whether a binomial count is quickly found by adding up its masses."""
    if not (_within(n, 0.0, 2.0**53) and _within(p, 0.0, 1.0)):
        return False
    return bool(np.all((n <= MOST_TRIALS) | (n * p <= MOST_EVENTS)))


RANDOM = Law(lambda f, u: u, lambda: True)
STANDARD_NORMAL = Law(lambda f, z: z, lambda: True, normal=True)
UNIFORM = Law(
    lambda f, u, low, high: low + (high - low) * u,
    lambda low, high: _within(high - low, 0.0, LARGEST),
)
NORMAL = Law(lambda f, z, loc, scale: loc + scale * z, _scaled, normal=True)
LOGNORMAL = Law(lambda f, z, mean, sigma: f.exp(mean + sigma * z), _scaled, normal=True)
EXPONENTIAL = Law(lambda f, u, scale: -f.log(u) * scale, _within)
LAPLACE = Law(
    lambda f, u, loc, scale: loc + f.copysign(f.log(2 * f.minimum(u, 1 - u)), u - 0.5) * scale,
    _scaled,
)
LOGISTIC = Law(lambda f, u, loc, scale: loc + f.log(u / (1 - u)) * scale, _scaled)
GUMBEL = Law(lambda f, u, loc, scale: loc - f.log(-f.log(u)) * scale, _scaled)
PARETO = Law(lambda f, u, a: f.expm1(-f.log(u) / a), lambda a: _within(a, 0.1))
WEIBULL = Law(lambda f, u, a: (-f.log(u)) ** (1 / a), lambda a: _within(a, 0.1))

INDEX = Law(lambda f, u, count: f.whole(u * count), lambda count: 0 < count < MOST_INTEGERS)
BERNOULLI = Law(lambda f, u, p: f.whole(u < p), lambda p: _within(p, 0.0, 1.0))
BINOMIAL = Law(lambda f, u, n, p: f.binomial(u, n, p), _few_successes)
POISSON = Law(lambda f, u, lam: f.poisson(u, lam), lambda lam: _within(lam, 0.0, MOST_EVENTS))
GEOMETRIC = Law(
    lambda f, u, p: f.whole(f.ceil(f.log(u) / f.log1p(-p))), lambda p: _within(p, 1e-9, 1 - 1e-9)
)

GAMMA = Law(
    lambda f, z, shape, scale: f.exp(quantiles.log_gamma(z, shape)) * scale,
    lambda shape, scale: _shared(shape) and _within(scale),
    normal=True,
    tabled=lambda shape, scale: (shape,),
)
CHISQUARE = Law(
    lambda f, z, df: f.exp(quantiles.log_gamma(z, df / 2)) * 2.0,
    lambda df: _shared(df, 1.0),
    normal=True,
    tabled=lambda df: (df / 2,),
)
STUDENT = Law(
    lambda f, z, df: f.sinh(quantiles.arcsinh_student(z, df)),
    _shared,
    normal=True,
    tabled=lambda df: (df,),
)
BETA = Law(
    lambda f, z, a, b: 1 / (1 + f.exp(-quantiles.logit_beta(z, a, b))),
    lambda a, b: _shared(a) and _shared(b),
    normal=True,
    tabled=lambda a, b: (a, b),
)
