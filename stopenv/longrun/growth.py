"""Whether a problem with no horizon has a finite value, and how many dates show most of it."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from stopenv.core import dual
from stopenv.core.budget.effort import step_seconds
from stopenv.core.graph import Carry
from stopenv.errors import StopEnvError
from stopenv.longrun.stretches import Stretch, steady_date
from stopenv.problems.simulator import Simulator
from stopenv.runtime import limits, states
from stopenv.runtime.states import Array

LONGEST = 4_096  # the most dates of a window, which bounds the time and the memory of a path
_LEAST_FADING = 2e-5  # a weaker discount would need millions of dates, so it counts as none
_FADED = 12.0  # dates add nothing visible once the discount factor is under exp(-_FADED)
_SHORTEST = 256  # with no discount, the dates that are looked at however little the last ones add
_ENTRIES, _SECONDS = 6_000_000, 1.0  # the numbers that the survey may hold, and its time
_PATHS = (64, 4_096)  # the fewest and the most paths of the survey

# A gain is what the best total in hindsight rises by when the number of dates doubles.
_NEGLIGIBLE, _NOTABLE = 1e-4, 1e-2  # gains, as shares of the totals' `_scale`
_STEADY = 0.75  # gains that keep this share at each doubling converge too slowly, if at all
_POWER = 16.0  # the factor at each doubling for a reward that grows as the cube of the date
_EXPLOSIVE = 1e6  # a gain that grows by this factor in one doubling would soon overflow
_TAIL_SHARE = 0.05  # the share of the paths from which the tail's index is estimated
_TAIL_ERRORS = 2.5  # the standard errors by which that index must show an infinite mean


class Survey(NamedTuple):
    fading: float  # see `Process.fading`
    dates: int  # the shortest window that is worth a try
    rate: float  # the rate of renewing at the best fixed age, or 0 without renewal


class _Prefix(NamedTuple):
    """Paths from date 0. Each array has the date as its first axis and the path as its last."""

    rewards: Array
    running: Array
    discounts: Array
    stops: Array  # what a stop pays, whether or not it is allowed
    lengths: Array


def survey(process: Simulator, rng: np.random.Generator) -> Survey:
    """Follow plain paths, doubling their length. Raise if their best total keeps growing."""
    if process.prices.renews and not process.is_discounted:
        return _survey_of_rates(process, rng)
    fading = _fading(process, rng)
    longest = min(max(math.ceil(2 * _FADED / fading), _SHORTEST), LONGEST) if fading else LONGEST
    best: dict[int, Array] = {}
    for prefix in _doublings(process, longest, rng):
        best[dates := len(prefix.running)] = _hindsight(process, prefix)
        if not (best[dates] < np.inf).all():  # The totals have overflowed.
            raise _unbounded(process, best)
        gains = _gains(best)
        if len(gains) > 2 and gains[-1] > _EXPLOSIVE * gains[-2] > 0:
            raise _unbounded(process, best)
        has_faded = prefix.discounts.prod(axis=0).mean() < math.exp(-_FADED)
        if has_faded and dates >= 2 * process.horizon:
            break
        if not fading and dates >= _SHORTEST and sum(gains[-2:]) <= _NEGLIGIBLE * _scale(best):
            break
    # Until the discount has done its work, only more than a power of the date is a sure sign.
    factor = _POWER if fading and not has_faded else _STEADY
    if _keeps_growing(_gains(best), _scale(best), factor):
        raise _unbounded(process, best)
    if _has_no_mean(best[dates]):
        raise StopEnvError(
            f"The value of {process.name} grows without limit: on rare paths its rewards outgrow "
            "the discount, so the best reward has no finite mean. Set a horizon, or a smaller "
            "discount factor."
        )
    if process.prices.renews:
        return _at_the_best_age(process, _rates(prefix), fading)
    # With a discount no date is cut off, and the window need only show where the value lies.
    last, slack = best[dates].mean(), (_NOTABLE if fading else _NEGLIGIBLE) * _scale(best)
    enough = min(t for t, totals in best.items() if last - totals.mean() <= slack)
    return Survey(fading, max(enough, process.horizon), 0.0)


def _survey_of_rates(process: Simulator, rng: np.random.Generator) -> Survey:
    best: dict[int, Array] = {}
    for prefix in _doublings(process, LONGEST, rng):
        rates = _rates(prefix)
        best[dates := len(prefix.running)] = rates.max(keepdims=True)
        gains = _gains(best)
        if len(gains) > 2 and gains[-1] > _EXPLOSIVE * gains[-2] > 0:
            break
        if dates >= _SHORTEST and not _keeps_growing(gains, _scale(best), 0.0):
            break
    if _keeps_growing(gains, _scale(best)):
        raise _unbounded(process, best, "the best rate at a fixed age")
    return _at_the_best_age(process, rates, 0.0)


def _at_the_best_age(process: Simulator, rates: Array, fading: float) -> Survey:
    age = min(int(rates.argmax()) + 1, _SHORTEST)
    return Survey(fading, max(2 * age, process.horizon), float(rates.max()))


def _unbounded(
    process: Simulator, values: dict[int, Array], what: str = "the best total in hindsight"
) -> StopEnvError:
    shown = ", ".join(f"{np.mean(each):.4g} by date {t}" for t, each in list(values.items())[-3:])
    cause = "outgrow its discount" if process.is_discounted else "are not discounted"
    return StopEnvError(
        f"The value of {process.name} grows without limit, or for too long to follow: {what} is "
        f"{shown}. Its rewards {cause}, and it always pays to go on. Set a horizon, a discount "
        "that outweighs the growth, or a cost of waiting."
    )


def _fading(process: Simulator, rng: np.random.Generator) -> float:
    """The mean share of value that one date's discount takes, weighted to the paths that last."""
    stretch = Stretch.walked(process, process.initial(_SHORTEST, rng), _SHORTEST // 4, rng)
    t = steady_date(process)
    discounts = stretch.by_date(process.graph.carry(t, stretch.batch).discounts)
    ended = process.has_ended(t, stretch.batch)
    weights = np.cumprod(np.vstack([np.ones(_SHORTEST), discounts[:-1]]), axis=0)
    weights *= True if ended is None else ~stretch.by_date(ended)
    masses = weights.sum(axis=1, keepdims=True)
    if not (dates := int(np.count_nonzero(masses))):
        return 0.0
    late = slice(dates // 2, dates)
    fading = float(np.mean(np.sum(weights[late] / masses[late] * (1 - discounts[late]), axis=1)))
    return fading if fading >= _LEAST_FADING else 0.0


def _doublings(process: Simulator, longest: int, rng: np.random.Generator) -> Iterator[_Prefix]:
    """Yield the same paths up to 2, 4, 8 and more dates, until they reach `longest`."""
    graph, t = process.graph, steady_date(process)
    by_memory = _ENTRIES // (longest * (process.width + graph.rows + graph.modes) // 4)
    n = int(np.clip(min(by_memory, _SECONDS / longest / step_seconds(process)), *_PATHS))
    parts: list[_Prefix] = []
    state, done = process.initial(n, rng), 0
    while done < longest:
        stretch = Stretch.walked(process, state, max(done, 2), rng)
        batch, state, done = stretch.batch, stretch.following, done + stretch.dates
        lengths = (
            graph.lengths(t, batch).going if graph.prices.renews else np.ones(n * stretch.dates)
        )
        own = graph.rewards(t, batch), *graph.carry(t, batch), process.reward(t, batch), lengths
        # Later rewards may grow as large as they like, if the discount outweighs them.
        if not parts and any(_is_too_large(amounts) for amounts in own[:2]):
            raise limits.too_large(f"The rewards of {process.name}")
        parts.append(_Prefix(*map(stretch.by_date, own)))
        yield states.concatenate(parts)


def _is_too_large(amounts: Array) -> bool:
    return bool((np.isfinite(amounts) & (np.abs(amounts) > limits.AMOUNT)).any())


def _hindsight(process: Simulator, prefix: _Prefix) -> Array:
    """The best that each path can do, if it must stop at the last of these dates."""
    graph = process.graph
    running = np.repeat(prefix.running[:, None], graph.modes, axis=1)
    running[-1], edges = prefix.stops[-1], graph.edges(steady_date(process))
    best = dual.steady_maxima(*edges, prefix.rewards, running, prefix.discounts, 0 * running[0])
    return np.asarray(best[graph.start])


def _gains(best: dict[int, Array]) -> list[float]:
    return np.diff([totals.mean() for totals in best.values()]).tolist()


def _scale(best: dict[int, Array]) -> float:
    """A scale for the totals that does not change if a constant is added to the rewards."""
    return float(best[max(best)].std() + sum(map(abs, _gains(best))))


def _keeps_growing(gains: Sequence[float], scale: float, factor: float = _STEADY) -> bool:
    """Whether the last doubling's gain matters, and is `factor` times the one before."""
    return len(gains) > 1 and gains[-1] > _NOTABLE * scale and gains[-1] >= factor * gains[-2]


def _has_no_mean(totals: Array) -> bool:
    """Whether Hill's index of the upper tail is surely under 1, in both halves of that tail."""
    top = np.sort(totals - np.median(totals))[::-1][: int(_TAIL_SHARE * len(totals)) + 1]
    if len(top) < 1 / _TAIL_SHARE or top[-1] <= 0:
        return False
    spacings = np.arange(1, len(top)) * -np.diff(np.log(top))
    # A prize that few paths win makes one large spacing, and a heavy tail makes them all large.
    typical = np.median(spacings) / math.log(2)
    return bool(min(typical, spacings.mean()) > 1 + _TAIL_ERRORS / math.sqrt(len(spacings)))


def _rates(prefix: _Prefix) -> Array:
    """The rate of renewing at each fixed age, from age 1 on."""
    past, lengths, rates = Carry.none(prefix.running.shape[1]), 0.0, []
    for t in range(len(prefix.running) - 1):
        lengths += float(np.mean(past.discounts * prefix.lengths[t]))
        past = past.then(Carry(prefix.running[t], prefix.discounts[t]))
        rates.append(past.of(prefix.stops[t + 1]).mean() / lengths)
    return np.array(rates)
