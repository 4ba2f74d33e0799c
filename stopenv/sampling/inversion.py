"""numpy's distributions by inversion, so that quasi-random uniforms give quasi-random draws."""

import math
import operator
from typing import Any

import numpy as np

from stopenv.runtime.states import Array
from stopenv.sampling import laws, quantiles
from stopenv.sampling.laws import Law
from stopenv.sampling.outcomes import RARE, rare_first

Shape = tuple[int, ...]

NUMBERS = frozenset({float, int, np.float64, np.int64})  # the scalars that are worth a short cut
_INTEGERS = (int, np.integer)
_LONGEST = 2**30  # an axis this long is left to numpy, which raises its own errors


class InvertingGenerator(np.random.Generator):
    """numpy's common distributions, rebuilt on a source of uniforms that a subclass supplies.

    Every method asks `_by_quantile`, which takes a call only if it is plainly valid and the source
    serves its shape. Other calls go to numpy unchanged, so errors and edge cases are numpy's own.
    """

    # A table of quantiles takes milliseconds to build. Shape parameters that are not round may
    # differ at every call, so they get a table only in a call for this many draws. The choice
    # ignores what is cached, since the seed alone must fix the numbers.
    _draws_for_a_table: float = 1_024

    def __init__(self, bit_generator: np.random.BitGenerator) -> None:
        super().__init__(bit_generator)
        self._plain = np.random.Generator(bit_generator)  # never calls back into our methods

    def _serves(self, shape: Shape, normal: bool) -> bool:
        """Whether `_source` takes this shape, which has no empty axis."""
        raise NotImplementedError

    def _source(self, shape: Shape, normal: bool) -> Array:
        """Standard uniforms or normals of this shape."""
        raise NotImplementedError

    def _by_quantile(self, law: Law, size: Any, *given: Any) -> Any:
        """Draws from `law`, or None, with nothing drawn, to leave the call to numpy."""
        if size is None:
            for value in given:
                if type(value) not in NUMBERS:
                    break
            else:
                return None
            shape = None
        else:
            shape = (size,) if type(size) is int and 0 < size < _LONGEST else _shape(size)
            if shape is None or not self._serves(shape, law.normal):
                return None
        return self._invert(law, shape, given)

    def _invert(self, law: Law, size: Shape | None, given: tuple[Any, ...]) -> Any:
        try:
            parameters = [value if type(value) is float else _real(value) for value in given]
            arrays = [value for value in parameters if type(value) is not float]
            shape = np.broadcast(*arrays).shape if arrays else ()
            if size is not None and arrays and shape != size:
                shape = np.broadcast_shapes(shape, size)
        except (TypeError, ValueError, OverflowError):
            return None
        if size is None:
            if 0 in shape or not self._serves(shape, law.normal):
                return None
        elif not arrays:
            shape = size
        elif shape != size:
            return None
        if not parameters and shape:
            return self._source(shape, law.normal)
        with np.errstate(all="ignore"):  # numpy's own draws overflow in silence
            if not self._admits(law, parameters, math.prod(shape)):
                return None
            standard = self._source(shape, law.normal)
            if not shape:
                value = law.quantile(laws.ONE, float(standard), *parameters)
                return value if size is None else np.array(value)
            draws = law.quantile(laws.MANY, standard, *parameters)
        # A parameter's layout must not pass to the result.
        return np.ascontiguousarray(draws) if standard.flags.c_contiguous else draws

    def _admits(self, law: Law, parameters: list[Any], count: int) -> bool:
        return law.admits(*parameters) and (
            law.tabled is None
            or count >= self._draws_for_a_table
            or quantiles.is_round(law.tabled(*parameters))
        )

    def __reduce__(self) -> Any:
        """Make a copy continue with the same draws as the original, as numpy's generators do."""
        settings = {name: value for name, value in vars(self).items() if name != "_plain"}
        return _rebuild, (type(self), self.bit_generator, settings)

    def spawn(self, n_children: int) -> list[np.random.Generator]:
        return self._plain.spawn(n_children)

    def random(self, size: Any = None, dtype: Any = np.float64, out: Any = None) -> Any:
        if out is None and size is not None and _is_single(dtype):
            x = self._by_quantile(laws.RANDOM, size)
            x = None if x is None else _single_uniforms(x)
        else:
            x = (
                self._by_quantile(laws.RANDOM, size)
                if dtype is np.float64 and out is None
                else None
            )
        return self._plain.random(size, dtype, out) if x is None else x

    def standard_normal(self, size: Any = None, dtype: Any = np.float64, out: Any = None) -> Any:
        if out is None and size is not None and _is_single(dtype):
            x = self._by_quantile(laws.STANDARD_NORMAL, size)
            x = None if x is None else np.asarray(x, np.float32)
        else:
            usual = dtype is np.float64 and out is None
            x = self._by_quantile(laws.STANDARD_NORMAL, size) if usual else None
        return self._plain.standard_normal(size, dtype, out) if x is None else x

    def standard_exponential(
        self, size: Any = None, dtype: Any = np.float64, method: Any = "zig", out: Any = None
    ) -> Any:
        usual = dtype is np.float64 and out is None and type(method) is str and method == "zig"
        x = self._by_quantile(laws.EXPONENTIAL, size, 1.0) if usual else None
        return self._plain.standard_exponential(size, dtype, method, out) if x is None else x

    def integers(
        self,
        low: Any,
        high: Any = None,
        size: Any = None,
        dtype: Any = np.int64,
        endpoint: Any = False,
    ) -> Any:
        start, stop = (0, low) if high is None else (low, high)
        if (
            dtype is np.int64
            and isinstance(start, _INTEGERS)
            and isinstance(stop, _INTEGERS)
            and isinstance(endpoint, (int, np.bool_))
        ):
            start, stop = int(start), int(stop) + bool(endpoint)
            x = (
                self._by_quantile(laws.INDEX, size, stop - start)
                if fits_int64(start, stop)
                else None
            )
            if x is not None:
                x += start
                return np.int64(x) if size is None else x
        return self._plain.integers(low, high, size, dtype, endpoint)

    def choice(
        self,
        a: Any,
        size: Any = None,
        replace: Any = True,
        p: Any = None,
        axis: Any = 0,
        shuffle: Any = True,
    ) -> Any:
        if replace is shuffle is True and p is None and type(axis) is int and axis == 0:
            if size is None and type(a) is int and 0 < a < laws.MOST_INTEGERS:
                return int(self.integers(a))
            items = np.asarray(a)
            # One record of a structured array would be a view of it.
            listed = items.ndim == 1 and len(items) and items.dtype.kind != "V"
            if listed and (size is None or _shape(size)):
                return items[self.integers(len(items), None, size)]
        if replace is True and type(axis) is int and axis == 0 and (order := _order(p)) is not None:
            self._plain.choice(a, 0, True, p)  # for numpy's own errors
            items = np.asarray(a)
            items = items[order] if items.ndim else order
            chosen = super().choice(items, size, True, np.asarray(p)[order], 0, shuffle)
            return int(chosen) if size is None and items is order else chosen
        # numpy draws the indices from `self.integers`, or with `p` from `self.random`.
        return super().choice(a, size, replace, p, axis, shuffle)

    def binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        if not _is_whole(n):
            x = None
        elif np.ndim(n) == 0 and n == 1:
            x = self._by_quantile(laws.BERNOULLI, size, p)
        else:
            x = self._by_quantile(laws.BINOMIAL, size, n, p)
        return self._plain.binomial(n, p, size) if x is None else x

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
        x = self._by_quantile(laws.UNIFORM, size, low, high)
        return self._plain.uniform(low, high, size) if x is None else x

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        x = self._by_quantile(laws.NORMAL, size, loc, scale)
        return self._plain.normal(loc, scale, size) if x is None else x

    def lognormal(self, mean: Any = 0.0, sigma: Any = 1.0, size: Any = None) -> Any:
        x = self._by_quantile(laws.LOGNORMAL, size, mean, sigma)
        return self._plain.lognormal(mean, sigma, size) if x is None else x

    def exponential(self, scale: Any = 1.0, size: Any = None) -> Any:
        x = self._by_quantile(laws.EXPONENTIAL, size, scale)
        return self._plain.exponential(scale, size) if x is None else x

    def poisson(self, lam: Any = 1.0, size: Any = None) -> Any:
        x = self._by_quantile(laws.POISSON, size, lam)
        return self._plain.poisson(lam, size) if x is None else x

    def geometric(self, p: Any, size: Any = None) -> Any:
        x = self._by_quantile(laws.GEOMETRIC, size, p)
        return self._plain.geometric(p, size) if x is None else x

    def laplace(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        x = self._by_quantile(laws.LAPLACE, size, loc, scale)
        return self._plain.laplace(loc, scale, size) if x is None else x

    def logistic(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        x = self._by_quantile(laws.LOGISTIC, size, loc, scale)
        return self._plain.logistic(loc, scale, size) if x is None else x

    def gumbel(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        x = self._by_quantile(laws.GUMBEL, size, loc, scale)
        return self._plain.gumbel(loc, scale, size) if x is None else x

    def pareto(self, a: Any, size: Any = None) -> Any:
        x = self._by_quantile(laws.PARETO, size, a)
        return self._plain.pareto(a, size) if x is None else x

    def weibull(self, a: Any, size: Any = None) -> Any:
        x = self._by_quantile(laws.WEIBULL, size, a)
        return self._plain.weibull(a, size) if x is None else x

    def gamma(self, shape: Any, scale: Any = 1.0, size: Any = None) -> Any:
        x = self._by_quantile(laws.GAMMA, size, shape, scale)
        return self._plain.gamma(shape, scale, size) if x is None else x

    def standard_gamma(
        self, shape: Any, size: Any = None, dtype: Any = np.float64, out: Any = None
    ) -> Any:
        usual = dtype is np.float64 and out is None
        x = self._by_quantile(laws.GAMMA, size, shape, 1.0) if usual else None
        return self._plain.standard_gamma(shape, size, dtype, out) if x is None else x

    def chisquare(self, df: Any, size: Any = None) -> Any:
        x = self._by_quantile(laws.CHISQUARE, size, df)
        return self._plain.chisquare(df, size) if x is None else x

    def standard_t(self, df: Any, size: Any = None) -> Any:
        x = self._by_quantile(laws.STUDENT, size, df)
        return self._plain.standard_t(df, size) if x is None else x

    def beta(self, a: Any, b: Any, size: Any = None) -> Any:
        x = self._by_quantile(laws.BETA, size, a, b)
        return self._plain.beta(a, b, size) if x is None else x


def _order(p: Any) -> Array | None:
    """The order of `rare_first` for the chances `p`, or None to keep their own order."""
    if type(p) is not np.ndarray:
        if type(p) not in (list, tuple) or not set(map(type, p)) <= NUMBERS or len(p) < 3:
            return None
        if not 0 <= min(p[1:-1]) < RARE * max(p) <= 1:  # far quicker than numpy for a short list
            return None
        p = np.array(p, float)
    return rare_first(p) if p.ndim == 1 and p.dtype.kind == "f" else None


def _is_single(dtype: Any) -> bool:
    return dtype is np.float32 or (isinstance(dtype, str | np.dtype) and dtype == "float32")


def _single_uniforms(u: Array) -> Array:
    """`u` rounded down to multiples of 2^-24, as numpy's are. The nearest one could be 1."""
    return np.asarray(np.floor(u * 2.0**24) / 2.0**24, np.float32)


def _is_whole(n: Any) -> bool:
    """Whether numpy accepts `n` as a number of trials, or as an array of them."""
    if type(n) is np.ndarray:
        return n.dtype.kind in "iu" and bool(np.can_cast(n.dtype, np.int64))
    return isinstance(n, (int, np.signedinteger))


def fits_int64(start: int, stop: int) -> bool:
    return -(2**63) <= start < stop <= 2**63


def _rebuild(kind: type[InvertingGenerator], bits: Any, settings: dict[str, Any]) -> Any:
    generator = kind.__new__(kind)
    InvertingGenerator.__init__(generator, bits)
    vars(generator).update(settings)
    return generator


def _shape(size: Any) -> Shape | None:
    """The shape that `size` asks for, or None if it is empty or not plainly valid."""
    if type(size) is np.ndarray:
        size = size.tolist()
    shape = tuple(size) if isinstance(size, (tuple, list, range)) else (size,)
    for length in shape:
        if not (type(length) is int or isinstance(length, np.integer)):
            return None
        if not 0 < length < _LONGEST:
            return None
    return tuple(map(operator.index, shape))


def _real(value: Any) -> Any:
    """A parameter as numpy reads it: a float, or an array of float64."""
    if type(value) in NUMBERS:
        return float(value)
    array = np.asarray(value).astype(np.float64, casting="safe", copy=False)
    return array if array.ndim else float(array)
