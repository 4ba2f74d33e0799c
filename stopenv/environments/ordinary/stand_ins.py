"""Stand-ins for `np.random`, `random` and their generators, which make draws quasi-random.

While a copy of an env takes a step, the common draws come from that path's own generator, its
`row`, with the same distribution. Any other draw is plain Monte Carlo. So is every draw after the
env has seeded a stand-in or read its state, since the env may rely on drawing the same numbers
again.
"""

import builtins
import io
import random
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from stopenv.environments.ordinary.side_effects import without_appends
from stopenv.sampling.laws import MOST_INTEGERS

_WHOLE, _INT = int | np.integer, np.int64
# These have the same arguments and distributions in numpy's old and new generators.
_ALIKE = (
    "beta", "binomial", "chisquare", "dirichlet", "exponential", "f", "gamma", "geometric",
    "gumbel", "laplace", "logistic", "lognormal", "logseries", "multinomial",
    "multivariate_normal", "noncentral_chisquare", "normal", "pareto",
    "permutation", "poisson", "power", "random", "rayleigh", "shuffle", "standard_cauchy",
    "standard_exponential", "standard_gamma", "standard_normal", "standard_t", "triangular",
    "vonmises", "wald", "weibull", "zipf",
)  # fmt: skip
_NUMPY_NAMES = (*_ALIKE, "choice", "rand", "randint", "randn", "random_sample", "uniform")
_PYTHON_NAMES = (
    "betavariate", "choice", "choices", "expovariate", "gammavariate", "gauss", "lognormvariate",
    "normalvariate", "paretovariate", "randint", "random", "randrange", "sample", "shuffle",
    "triangular", "uniform", "weibullvariate",
)  # fmt: skip


class _Numpy(np.random.RandomState):
    row: np.random.Generator | None = None

    def __reduce__(self) -> Any:
        return "NUMPY_STAND_IN"

    def seed(self, seed: Any = None) -> None:
        if seed is not None or self.row is None:  # a row is as good as fresh entropy
            self.row = None
            super().seed(seed)

    def set_state(self, state: Any) -> None:
        self.row = None
        super().set_state(state)

    def get_state(self, legacy: Any = True) -> Any:
        self.row = None
        return super().get_state(legacy)

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
        if self.row is not None:
            try:
                return self.row.uniform(low, high, size)
            except ValueError:  # only the old generator takes the ends in either order
                ends = np.asarray(low, float), np.asarray(high, float)
                with suppress(ValueError):
                    return self.row.uniform(np.minimum(*ends), np.maximum(*ends), size)
        return super().uniform(low, high, size)

    def random_sample(self, size: Any = None) -> Any:
        return super().random_sample(size) if self.row is None else self.row.random(size)

    def rand(self, *shape: Any) -> Any:
        return self.random_sample(shape or None)

    def randn(self, *shape: Any) -> Any:
        return self.standard_normal(shape or None)

    def randint(self, low: Any, high: Any = None, size: Any = None, dtype: Any = int) -> Any:
        if self.row and isinstance(low, _WHOLE) and isinstance(high, _WHOLE | None):
            with suppress(TypeError, ValueError):
                drawn = self.row.integers(low, high, size, _INT if dtype is int else dtype)
                return int(drawn) if size is None and dtype is int else drawn
        return super().randint(low, high, size, dtype)

    def choice(self, a: Any, size: Any = None, replace: Any = True, p: Any = None) -> Any:
        if self.row and (type(a) is int or np.ndim(a) == 1):
            return self.row.choice(a, size, replace, p)
        return super().choice(a, size, replace, p)


def _routed(name: str) -> Callable[..., Any]:
    plain = getattr(np.random.RandomState, name)

    def draw(self: _Numpy, *arguments: Any, **options: Any) -> Any:
        if self.row is not None:
            try:
                return getattr(self.row, name)(*arguments, **options)
            except (TypeError, ValueError):
                pass  # the old generator decides which calls are valid
        return plain(self, *arguments, **options)

    draw.__name__ = name
    return draw


for _name in _ALIKE:
    setattr(_Numpy, _name, _routed(_name))


class _Python(random.Random):
    row: np.random.Generator | None = None

    def __reduce__(self) -> Any:
        return "PYTHON_STAND_IN"

    def seed(self, a: Any = None, version: int = 2) -> None:
        if a is not None or self.row is None:
            self.row = None
            super().seed(a, version)

    def setstate(self, state: Any) -> None:
        self.row = None
        super().setstate(state)

    def getstate(self) -> Any:
        self.row = None
        return super().getstate()

    def random(self) -> float:
        return super().random() if self.row is None else self.row.random()

    def normalvariate(self, mu: float = 0.0, sigma: float = 1.0) -> float:
        z = super().normalvariate() if self.row is None else self.row.standard_normal()
        return mu + z * sigma

    def gauss(self, mu: float = 0.0, sigma: float = 1.0) -> float:
        return super().gauss(mu, sigma) if self.row is None else self.normalvariate(mu, sigma)

    def _randbelow(self, n: int) -> int:
        """Every whole number of `randint`, `randrange` and `choice` comes from here."""
        if self.row is None:
            return super()._randbelow(n)  # type: ignore[misc]
        return int(self.row.random() * n if n < MOST_INTEGERS else self._large(n))

    def _large(self, n: int) -> Any:
        assert self.row
        return self.row.integers(n) if n < 2**63 else super()._randbelow(n)  # type: ignore[misc]

    def shuffle(self, x: Any) -> None:
        if self.row and type(x) is list:
            self.row.shuffle(x)
        else:
            super().shuffle(x)

    def sample(self, population: Any, k: int, *, counts: Any = None) -> list[Any]:
        is_plain = isinstance(population, Sequence) and counts is None and type(k) is int
        if self.row and is_plain and 0 < k <= len(population):
            return [population[i] for i in self.row.choice(len(population), k, False).tolist()]
        return super().sample(population, k, counts=counts)


NUMPY_STAND_IN, PYTHON_STAND_IN = _Numpy(0), _Python(0)
_stepping: list[int] = []  # the thread on which copies step, while `standing_in` lasts


def draw_from(row: np.random.Generator | None) -> None:
    NUMPY_STAND_IN.row = PYTHON_STAND_IN.row = row


def _then_plain(original: Callable[..., Any]) -> Callable[..., Any]:
    def call(*arguments: Any, **options: Any) -> Any:
        draw_from(None)
        return original(*arguments, **options)

    return call


def _seeding(original: Callable[..., Any]) -> Callable[..., Any]:
    plain = _then_plain(original)

    def seed(*arguments: Any, **options: Any) -> None:
        asks_for_entropy = all(given is None for given in (*arguments, *options.values()))
        if not asks_for_entropy or NUMPY_STAND_IN.row is None:
            plain(*arguments, **options)

    return seed


def _patch(module: Any, name: str, stand_in: Any) -> Callable[..., Any]:
    replaced, plain = getattr(stand_in, name), getattr(module, name)

    def draw(*arguments: Any, **options: Any) -> Any:
        # Another thread, such as a Dask worker's event loop, must not take a path's draws.
        is_the_envs = stand_in.row and (not _stepping or _stepping[-1] == threading.get_ident())
        return (replaced if is_the_envs else plain)(*arguments, **options)

    return draw


PATCHES = {
    np.random: {name: _patch(np.random, name, NUMPY_STAND_IN) for name in _NUMPY_NAMES}
    | {name: _then_plain(getattr(np.random, name)) for name in ("get_state", "set_state")}
    | {"seed": _seeding(np.random.seed)},
    random: {name: _patch(random, name, PYTHON_STAND_IN) for name in _PYTHON_NAMES}
    | {name: _then_plain(getattr(random, name)) for name in ("getstate", "setstate")}
    | {"seed": _seeding(random.seed)},
}


@contextmanager
def standing_in() -> Iterator[None]:
    """Route `np.random` and `random` through the stand-ins, and discard appends to files."""
    patches = PATCHES | {
        module: {"open": without_appends(module.open)} for module in (builtins, io)
    }
    before = {module: {name: vars(module)[name] for name in new} for module, new in patches.items()}
    _stepping.append(threading.get_ident())
    try:
        for module, new in patches.items():
            vars(module).update(new)
        yield
    finally:
        _stepping.pop()
        draw_from(None)
        for module, old in before.items():
            vars(module).update(old)
