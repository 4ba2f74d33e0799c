"""How inner samples are spread: on a lattice, a wider one, or frames. None of them has a bias."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from stopenv.sampling import frames
from stopenv.sampling.importance.generators import TailProposal

_WIDEST = 2.1
_FINE = 1.7  # doublings of the points for each draw, past which a wide lattice beats frames


@dataclass(frozen=True)
class Quadrature:
    inner_samples: int
    tail_proposals: Mapping[int, TailProposal] = field(default_factory=dict)
    width: float = 1.0  # the factor on normal draws
    framed: int = 0  # the draws that come from frames

    @classmethod
    def even(cls, inner_samples: int, draws: int, smooth: bool) -> "Quadrature":
        """For a step whose tails need no care. The constants come from trials in 1 to 30 draws.

        Widened and weighted, a function fades at the lattice's edges, and its error falls far
        faster. That takes a few points for each draw.
        """
        doublings = math.log2(inner_samples) / draws
        if smooth and doublings < _FINE and (points := frames.points_within(inner_samples, draws)):
            return cls(points, framed=draws)
        width = min(1 + max(doublings - 1.15, 0) / 2, _WIDEST)
        return cls(inner_samples, width=width)
