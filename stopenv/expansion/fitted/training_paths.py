"""The paths that the expansion is fitted on: where paths usually go, and further out."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from stopenv.expansion.fitted.martingale import REWARD, WAITING, ValueFeatures
from stopenv.policies.training import Training
from stopenv.problems.simulator import Simulator
from stopenv.problems.spreading import chunks
from stopenv.problems.tails.far_paths import far_states
from stopenv.problems.tails.plan import Tails
from stopenv.problems.tails.setbacks import ExtremeFailure, OwnFault, on_extreme_draws
from stopenv.runtime import states
from stopenv.runtime.kept import Kept
from stopenv.runtime.states import Array, State

_CHUNK = 4_096
_FAR_SHARE = 0.125
_FEWEST_FAR = 96  # or a quarter of all; late dates may have no other episode to fit
_SETTLED_SHARE = 0.25
_BINS = 16


@dataclass(frozen=True)
class Chunks:
    """States for each date, in chunks that stay where they were made. The `usual` come first."""

    made: Kept[tuple[list[State], int]]
    rows: list[slice]
    usual: int

    def at(self, index: int, t: int, counter: Simulator, is_first: bool) -> list[State]:
        """A chunk up to date `t`; the rest is dropped. Its steps count at the first call only."""
        path, steps = self.made[index]
        counter.count(steps * is_first)
        del path[t + 1 :]
        return path


def _chunks(
    training: Training,
    n: int,
    inner: int,
    most: int,
    tails: Tails,
    make: Callable[..., list[State]],
) -> Chunks:
    """`make` gets a simulator, some rows, and whether they are to lie further out."""
    simulator, usual = training.simulator, n - _far_count(n, tails)
    rows = chunks(simulator, n, inner, most, 2)

    def made(index: int) -> tuple[list[State], int]:
        own, (start, stop, _) = simulator.again(), rows[index].indices(n)
        parts = (start, min(stop, usual), False), (max(start, usual), stop, True)
        paths = [make(own, slice(low, high), is_far) for low, high, is_far in parts if low < high]
        joined = map(states.concatenate, zip(*paths, strict=False))
        return list(joined) if paths[1:] else paths[0], own.steps

    return Chunks(Kept(made), rows, usual)


def training_paths(training: Training, n: int, inner: int, tails: Tails) -> Chunks:
    """The regression's target is right at any state, so no path needs a weight."""
    seed = training.seed

    def simulate(simulator: Simulator, rows: slice, is_far: bool) -> list[State]:
        size, rng = rows.stop - rows.start, seed.rng("outer", rows.start)
        if is_far and (path := _far_path(simulator, tails, size, rng)):
            return path
        if tails.drifts:
            with tails.guard():  # paths that only explore would draw the fit away from these
                return replace(tails, explored=()).draw(simulator, size, rng).path
        return simulator.path(size, rng)

    return _chunks(training, n, inner, _CHUNK, tails, simulate)


def _far_count(n: int, tails: Tails) -> int:
    wanted = max(int(n * _FAR_SHARE), min(_FEWEST_FAR, n // 4))
    return wanted if tails.is_random and not tails.drifts else 0


def _far_path(simulator: Simulator, tails: Tails, n: int, rng: np.random.Generator) -> list[State]:
    """Empty if the problem fails out there."""
    try:
        with on_extreme_draws():
            path = far_states(tails, simulator, n, rng)
            for step in enumerate(path):  # raises unless it is all finite
                simulator.observation(*step)
    except OwnFault:
        raise
    except ExtremeFailure:  # no bound rests on these paths
        return []
    return path


def decisive_states(
    training: Training, first: ValueFeatures, band: float, n: int, inner: int, scanned: int
) -> Chunks:
    """Chunks of `n` states at each date before the horizon, picked from `scanned` times as many.

    A path is settled once the stops that it has passed up cost more than `band`. Few of those are
    kept. Among the others, rare margins are favoured: a path may cross the boundary in a moment.
    """
    seed, tails = training.seed, first.tails

    def pick(simulator: Simulator, rows: slice, is_far: bool) -> list[State]:
        size, rng = rows.stop - rows.start, seed.rng("decisive", rows.start)
        if is_far and (path := _far_path(simulator, tails, size, rng)):
            return path
        passed_up, picked = np.zeros(size * scanned), []
        state, evidence = simulator.initial(size * scanned, rng), tails.no_evidence(size * scanned)
        for t in range(simulator.horizon):
            values = first.at(t, state)
            margin = values[REWARD] - values[WAITING]
            keys = rng.exponential(size=len(margin)) / _importance(margin, passed_up <= band)
            picked.append(states.take(state, np.sort(np.argpartition(keys, size)[:size])))
            passed_up += np.maximum(margin, 0)
            if tails.matter:
                with tails.guard():
                    state, evidence = tails.advance(simulator, t + 1, state, evidence, rng)
            else:
                state = simulator.advance(t, state, rng)
        return picked

    return _chunks(training, n, inner, _CHUNK // 4, tails, pick)


def _importance(margin: Array, open_: Array) -> Array:
    result = np.full(len(margin), _SETTLED_SHARE / max(len(margin) - open_.sum(), 1))
    if open_.any():
        own = margin[open_] - margin[open_].min()
        bins = (own / (own.max() or 1) * _BINS).astype(int)
        rarity = np.bincount(bins)[bins] ** -0.5
        result[open_] = (1 - _SETTLED_SHARE) * rarity / rarity.sum()
    return result
