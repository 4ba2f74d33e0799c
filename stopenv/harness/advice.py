"""Why a bracket is wide, or has no width at all, and what would change that."""

import numpy as np

from stopenv.harness.chunks import Chunk
from stopenv.harness.scoreboard import Scoreboard
from stopenv.runtime.estimates import RULED_OUT

_WIDE = 0.01  # of the value


def about_the_width(board: Scoreboard) -> list[str]:
    score = board.scores()[0]
    low, high = score.value.interval[0], (score.upper or score.value).interval[1]
    if board.all_agree():
        return [
            f"All {board.paths:,} paths gave the same figure. That rules out only events with a "
            f"chance over {RULED_OUT / board.paths:.1g}, and the interval allows for a rarer one "
            f"of size {board.unseen():.2g}."
        ]
    if score.upper_kind != "observed" or score.regret is None:
        return []
    if high - low <= _WIDE * max(abs(score.value.mean), board.unseen() / 100):
        return []
    if score.regret.mean < (high - low) / 2:
        cause = "the number of paths. Raise --paths, or set --tolerance"
    elif _inner_noise_leads(board):
        cause = f"the noise of the continuations. Raise --inner from {board.inner}"
    else:
        cause = "the fit. Raise --effort, or give the problem `features` that sum its state up"
    return [f"The bracket is wide mostly because of {cause}."]


def _inner_noise_leads(board: Scoreboard) -> bool:
    """Whether four times the continuations take much off the gap, on a few paths."""
    rows = range(min(max(board.paths // 24, 16), 256))
    chunk = Chunk.drawn(board.simulator, board.seed.child("advice"), rows, board.tails)
    played, gaps = chunk.play(next(iter(board.agents.values())), board.workers)[0], []
    for inner in (board.inner, 4 * board.inner):
        measured = chunk.measure(board.martingale, inner)
        assert measured.maxima is not None
        gaps.append(
            np.mean(measured.maxima - played.values(board.simulator.rights, measured.martingale))
        )
    return bool(gaps[1] < 0.6 * gaps[0])
