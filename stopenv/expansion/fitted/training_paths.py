"""The paths that the expansion is fitted on: where paths usually go, and further out."""

from stopenv.policies.training import Training
from stopenv.problems.tails.plan import Tails
from stopenv.problems.tails.search import tentatively
from stopenv.runtime.states import State
from stopenv.runtime.workers import spans

_CHUNK = 4_096
_FAR_SHARE = 0.125
_FEWEST_TO_WIDEN = 400


def training_paths(
    training: Training, n: int, tails: Tails
) -> tuple[list[tuple[slice, list[State]]], int]:
    """Chunks of paths, and how many come first as usual ones. The rest go further out.

    The regression's target is right at any state, so none of them needs a weight.
    """
    simulator = training.simulator
    far = int(n * _FAR_SHARE) if tails.draws and not tails.drifts and n >= _FEWEST_TO_WIDEN else 0
    chunks = spans(n - far, min(_CHUNK, -(-(n - far) // 2)))
    chunks += [
        slice(n - far + part.start, n - far + part.stop) for part in spans(far, _CHUNK) if far
    ]

    def simulate(rows: slice) -> list[State]:
        size, rng = rows.stop - rows.start, training.rng("outer", rows.start)
        if rows.start >= n - far:
            with tentatively():
                path = tails.widened(simulator, size, rng)
                for step in enumerate(path):  # raises unless it is all finite
                    simulator.observation(*step)
                return path
        if tails.drifts:
            return tails.draw(simulator, size, rng).path
        return simulator.path(size, rng)

    return list(zip(chunks, training.workers.map(simulate, chunks), strict=True)), n - far
