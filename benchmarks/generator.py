"""The generators that problems are handed, timed beside numpy's for each method."""

import itertools
import timeit
from collections.abc import Callable
from functools import partial

import numpy as np

from common import size
from stopenv.sampling.inner import InnerGenerator
from stopenv.sampling.quick import QuickGenerator
from stopenv.sampling.rows import RowGenerator
from stored import table

PARENTS, SIBLINGS = 128, 128
IN_A_ROW = 12  # the draws that `RowGenerator` spreads for each path
DECK = [1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 10, 10, 10]
CALLS = [
    "random()",
    "uniform(-1, 3)",
    "standard_normal()",
    "normal(0.1, 2.0)",
    "integers(1, 7)",
    "choice(DECK)",
    "choice(3, p=[0.2, 0.3, 0.5])",
    "binomial(1, 0.3)",
    "binomial(10, 0.3)",
    "binomial(200, 0.5)",
    "poisson(3)",
    "poisson(50)",
    "exponential(2.0)",
    "standard_exponential()",
    "lognormal(0.1, 0.5)",
    "geometric(0.3)",
    "laplace(1.0, 2.0)",
    "logistic(1.0, 2.0)",
    "gumbel(1.0, 2.0)",
    "pareto(6.0)",
    "weibull(1.5)",
    "gamma(2.0, 3.0)",
    "chisquare(3)",
    "standard_t(5)",
    "beta(2, 5)",
    "beta(next(NEW), 5.0)",
    "multivariate_normal([0, 0], [[2, 1], [1, 2]])",
]
NEW = itertools.count(1.1, 1e-7)  # a shape that is never the same twice


def seconds(call: str, rng: np.random.Generator, draws: int, before: Callable[[], object]) -> float:
    """The time of one call, from a run of `draws` that follows `before`."""
    timer = timeit.Timer(f"rng.{call}", before, globals=globals() | {"rng": rng})
    return min(timer.repeat(number=draws, repeat=100 if draws > 1 else 3)) / draws


def compare(call: str, ours: np.random.Generator, draws: int, before=lambda: None) -> list[float]:
    """Our time and numpy's. They take turns, so that a busy machine slows both."""
    plain = np.random.default_rng(0)
    times = [[seconds(call, rng, draws, before) for rng in (ours, plain)] for _ in range(3)]
    return np.min(times, axis=0).tolist()


def cell(ours: float, theirs: float) -> str:
    return f"{ours * 1e6:.2f} / {theirs * 1e6:.2f} = {ours / theirs:.1f}"


def sized(call: str, draws: int) -> str:
    return f"{call[:-1]}, size={draws})".replace("(, ", "(")


def main() -> None:
    rng, batch = np.random.default_rng(0), PARENTS * SIBLINGS
    rows, inner_samples = RowGenerator(rng, 1), InnerGenerator(rng, PARENTS, SIBLINGS)
    spent, quick, renew = RowGenerator(rng, 1), QuickGenerator(rng, False), partial(rows.at, 0)
    with table(
        "generator",
        "microseconds, ours / numpy's | row, one | spent row, one | row, three | "
        f"inner samples, one | inner samples, {batch:,} | quick, {batch:,}",
        is_whole=False,
    ) as row:
        for call in size(CALLS, CALLS[:2]):
            row(
                f"`{call}`",
                cell(*compare(call, rows, IN_A_ROW, renew)),
                cell(*compare(call, spent, IN_A_ROW)),
                cell(*compare(sized(call, 3), rows, IN_A_ROW // 3, renew)),
                cell(*compare(call, inner_samples, IN_A_ROW)),
                cell(*compare(sized(call, batch), inner_samples, 1)),
                cell(*compare(sized(call, batch), quick, 1)),
            )


if __name__ == "__main__":
    main()
