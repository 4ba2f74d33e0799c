"""numpy's distributions by inversion, so that evenly spread uniforms give evenly spread draws."""

import math
from typing import Any

import numpy as np

from stopenv.sampling import quantiles

_LONGEST_TABLE = 200


class InvertingGenerator(np.random.Generator):
    """numpy's common draws, rebuilt on a source of uniforms that a subclass supplies.

    Whatever the source declines, and every other kind of draw, is left to numpy itself.
    """

    def _source(self, shape: tuple[int, ...], normal: bool) -> Any:
        """Standard uniforms or normals of this shape, or None to decline."""
        raise NotImplementedError

    def _draw(self, size: Any, *parameters: Any, normal: bool = False) -> Any:
        shapes = [np.shape(parameter) for parameter in parameters]
        if size is None:
            return self._source(np.broadcast_shapes(*shapes) if any(shapes) else (), normal)
        shape = (int(size),) if np.ndim(size) == 0 else tuple(size)
        fits = not any(shapes) or np.broadcast_shapes(shape, *shapes) == shape
        return self._source(shape, normal) if fits else None

    def spawn(self, n_children: int) -> list[np.random.Generator]:
        return np.random.Generator(self.bit_generator).spawn(n_children)

    def random(self, size: Any = None, dtype: Any = np.float64, out: Any = None) -> Any:
        u = self._draw(size) if out is None and dtype is np.float64 else None
        return super().random(size, dtype, out) if u is None else u

    def standard_normal(self, size: Any = None, dtype: Any = np.float64, out: Any = None) -> Any:
        z = self._draw(size, normal=True) if out is None and dtype is np.float64 else None
        return super().standard_normal(size, dtype, out) if z is None else z

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
        u = self._draw(size, low, high)
        return (
            super().uniform(low, high, size)
            if u is None
            else low + np.subtract(high, low, dtype=float) * u
        )

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        z = self._draw(size, loc, scale, normal=True) if _within(scale, 0) else None
        return super().normal(loc, scale, size) if z is None else loc + np.multiply(scale, z)

    def lognormal(self, mean: Any = 0.0, sigma: Any = 1.0, size: Any = None) -> Any:
        return np.exp(self.normal(mean, sigma, size))

    def exponential(self, scale: Any = 1.0, size: Any = None) -> Any:
        u = self._draw(size, scale) if _within(scale, 0) else None
        return super().exponential(scale, size) if u is None else -np.log(u) * scale

    def standard_exponential(self, size: Any = None, *args: Any, **options: Any) -> Any:
        if args or options:
            return super().standard_exponential(size, *args, **options)
        return self.exponential(1.0, size)

    def integers(
        self,
        low: Any,
        high: Any = None,
        size: Any = None,
        dtype: Any = np.int64,
        endpoint: bool = False,
    ) -> Any:
        start, stop = (0, low) if high is None else (low, high)
        if dtype is np.int64 and all(isinstance(end, int | np.integer) for end in (start, stop)):
            values = int(stop) - int(start) + bool(endpoint)
            if 0 < values < 2**24 and (u := self._draw(size)) is not None:
                return int(start) + np.floor(u * values).astype(np.int64)
        return super().integers(low, high, size, dtype, endpoint)

    def choice(
        self, a: Any, size: Any = None, replace: bool = True, p: Any = None, *args: Any, **kw: Any
    ) -> Any:
        # With `p`, numpy inverts the distribution of `self.random`, which is already spread.
        if replace and p is None and not args and not kw and np.ndim(a) == 1 and len(a):
            return np.asarray(a)[self.integers(len(a), size=size)]
        return super().choice(a, size, replace, p, *args, **kw)

    def binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        if isinstance(n, int) and 0 < n <= _LONGEST_TABLE and _within(p, 0, 1):
            if n == 1 and (u := self._draw(size, p)) is not None:
                return np.less(u, p).astype(np.int64)
            if np.ndim(p) == 0 and (u := self._draw(size)) is not None:
                masses = [
                    math.comb(n, k) * float(p) ** k * (1 - float(p)) ** (n - k) for k in range(n)
                ]
                return quantiles.counts(u, masses)
        return super().binomial(n, p, size)

    def poisson(self, lam: Any = 1.0, size: Any = None) -> Any:
        if np.ndim(lam) == 0 and 0 < lam <= _LONGEST_TABLE / 4:
            u = self._draw(size)
            if u is not None:
                masses = np.cumprod([math.exp(-float(lam)), *(lam / np.arange(1, _LONGEST_TABLE))])
                return quantiles.counts(u, masses)
        return super().poisson(lam, size)

    def geometric(self, p: Any, size: Any = None) -> Any:
        u = self._draw(size, p) if _within(p, 1e-9, 1 - 1e-9) else None
        if u is None:
            return super().geometric(p, size)
        return np.ceil(np.log(u) / np.log1p(np.negative(p, dtype=float))).astype(np.int64)

    def laplace(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        u = self._draw(size, loc, scale) if _within(scale, 0) else None
        if u is None:
            return super().laplace(loc, scale, size)
        return loc + np.copysign(np.log(2 * np.minimum(u, 1 - u)), u - 0.5) * scale

    def logistic(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        u = self._draw(size, loc, scale) if _within(scale, 0) else None
        return (
            super().logistic(loc, scale, size) if u is None else loc + np.log(u / (1 - u)) * scale
        )

    def gumbel(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        u = self._draw(size, loc, scale) if _within(scale, 0) else None
        return super().gumbel(loc, scale, size) if u is None else loc - np.log(-np.log(u)) * scale

    def pareto(self, a: Any, size: Any = None) -> Any:
        u = self._draw(size, a) if _within(a, 0.1) else None
        return super().pareto(a, size) if u is None else np.expm1(-np.log(u) / a)

    def weibull(self, a: Any, size: Any = None) -> Any:
        u = self._draw(size, a) if _within(a, 0.1) else None
        return (
            super().weibull(a, size) if u is None else (-np.log(u)) ** np.divide(1, a, dtype=float)
        )

    def gamma(self, shape: Any, scale: Any = 1.0, size: Any = None) -> Any:
        usable = _tabled(shape) and _within(scale, 0)
        z = self._draw(size, scale, normal=True) if usable else None
        return super().gamma(shape, scale, size) if z is None else quantiles.gamma(z, shape) * scale

    def chisquare(self, df: Any, size: Any = None) -> Any:
        return self.gamma(df / 2, 2.0, size) if _tabled(df) else super().chisquare(df, size)

    def standard_t(self, df: Any, size: Any = None) -> Any:
        z = self._draw(size, normal=True) if _tabled(df) else None
        return super().standard_t(df, size) if z is None else quantiles.student(z, df)

    def beta(self, a: Any, b: Any, size: Any = None) -> Any:
        z = self._draw(size, normal=True) if _tabled(a) and _tabled(b) else None
        return super().beta(a, b, size) if z is None else quantiles.beta(z, a, b)


def _tabled(shape: Any) -> bool:
    """Whether a shape parameter is one number, in the range where the tables are accurate."""
    return isinstance(shape, int | float) and 0.5 <= shape <= 1e4


def _within(values: Any, least: float, most: float = math.inf) -> bool:
    """Whether a parameter is valid. numpy words the error where it is not."""
    if isinstance(values, int | float):
        return least <= values <= most
    return bool(np.all(np.greater_equal(values, least)) and np.all(np.less_equal(values, most)))
