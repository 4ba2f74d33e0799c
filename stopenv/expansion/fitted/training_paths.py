"""The paths that the expansion is fitted on: where paths usually go, and further out."""

import numpy as np

from stopenv.expansion.fitted.martingale import REWARD, WAITING, ValueFeatures
from stopenv.policies.training import Training
from stopenv.problems.simulator import Simulator
from stopenv.problems.tails.plan import Tails
from stopenv.problems.tails.search import tentatively
from stopenv.runtime import states
from stopenv.runtime.states import Array, State
from stopenv.runtime.workers import spans

_CHUNK = 4_096
_FAR_SHARE = 0.125
_FEWEST_TO_WIDEN = 400
_SETTLED_SHARE = 0.25
_BINS = 16


def training_paths(
    training: Training, n: int, tails: Tails
) -> tuple[list[tuple[slice, list[State]]], int]:
    """Chunks of paths, and how many come first as usual ones. The rest go further out.

    The regression's target is right at any state, so none of them needs a weight.
    """
    simulator = training.simulator
    far = _far_count(n, tails)
    chunks = spans(n - far, min(_CHUNK, -(-(n - far) // 2)))
    chunks += [
        slice(n - far + part.start, n - far + part.stop) for part in spans(far, _CHUNK) if far
    ]

    def simulate(rows: slice) -> list[State]:
        size, rng = rows.stop - rows.start, training.rng("outer", rows.start)
        if rows.start >= n - far and (path := _far_path(simulator, tails, size, rng)):
            return path
        if tails.drifts:
            return tails.draw(simulator, size, rng).path
        return simulator.path(size, rng)

    return list(zip(chunks, training.workers.map(simulate, chunks), strict=True)), n - far


def _far_count(n: int, tails: Tails) -> int:
    return int(n * _FAR_SHARE) if tails.draws and not tails.drifts and n >= _FEWEST_TO_WIDEN else 0


def _far_path(simulator: Simulator, tails: Tails, n: int, rng: np.random.Generator) -> list[State]:
    """Empty if the problem fails out there."""
    with tentatively():
        path = tails.widened(simulator, n, rng)
        for step in enumerate(path):  # raises unless it is all finite
            simulator.observation(*step)
        return path
    return []


def decisive_states(
    training: Training, features: ValueFeatures, band: float, n: int, scanned: int
) -> tuple[list[list[State]], int]:
    """Chunks of `n` states at each date before the horizon, picked from `scanned` times as many.

    A path is settled once the stops that it has passed up cost more than `band`. Few of those are
    kept. Among the others, rare margins are favoured: a path may cross the boundary in a moment.
    Also gives how many chunks are such. One from further out may follow them.
    """
    simulator, tails = training.simulator, features.tails

    def pick(rows: slice) -> list[State]:
        size, rng = rows.stop - rows.start, training.rng("decisive", rows.start)
        passed_up, picked = np.zeros(size * scanned), []
        state, evidence = simulator.initial(size * scanned, rng), tails.no_evidence(size * scanned)
        for t in range(simulator.horizon):
            values = features.at(t, state)
            margin = values[REWARD] - values[WAITING]
            keys = rng.exponential(size=len(margin)) / _importance(margin, passed_up <= band)
            picked.append(states.take(state, np.sort(np.argpartition(keys, size)[:size])))
            passed_up += np.maximum(margin, 0)
            if tails.matter:
                state, evidence = tails.advance(simulator, t, state, evidence, rng)
            else:
                state = simulator.advance(t, state, rng)
        return picked

    far = _far_count(n, tails)
    chunks = training.workers.map(pick, spans(n - far, min(_CHUNK // 4, -(-n // 2))))
    further = _far_path(simulator, tails, far, training.rng("decisive", "far")) if far else []
    return [*chunks, further[:-1]] if further else chunks, len(chunks)


def _importance(margin: Array, open_: Array) -> Array:
    result = np.full(len(margin), _SETTLED_SHARE / max(len(margin) - open_.sum(), 1))
    if open_.any():
        own = margin[open_] - margin[open_].min()
        bins = (own / (own.max() or 1) * _BINS).astype(int)
        rarity = np.bincount(bins)[bins] ** -0.5
        result[open_] = (1 - _SETTLED_SHARE) * rarity / rarity.sum()
    return result
