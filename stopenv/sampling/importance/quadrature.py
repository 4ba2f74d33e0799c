"""The unbiased rules that place inner samples: a lattice, a widened lattice, or `frames`."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from stopenv.sampling import frames
from stopenv.sampling.importance.generators import TailProposal

_WIDEST = 2.1  # the greatest factor on normal draws
_FINE = 1.7  # doublings of the points for each draw, past which a wide lattice beats frames
_COARSE = 1.15  # doublings of the points for each draw, up to which a lattice is not widened


@dataclass(frozen=True)
class Quadrature:
    """How the inner samples of one step are placed."""

    inner_samples: int
    tail_proposals: Mapping[int, TailProposal] = field(default_factory=dict)
    width: float = 1.0  # the factor on normal draws
    framed: int = 0  # the draws that come from frames

    @classmethod
    def even(cls, inner_samples: int, draws: int, smooth: bool) -> "Quadrature":
        """The rule for a step that has no rare event.

        Drawing from a wider normal and weighting makes the integrand vanish at the lattice's edges,
        so the error falls far faster. That needs a few points for each draw. The constants come
        from trials with 1 to 30 draws.
        """
        doublings = math.log2(inner_samples) / draws
        if smooth and doublings < _FINE and (points := frames.points_within(inner_samples, draws)):
            return cls(points, framed=draws)
        width = min(1 + max(doublings - _COARSE, 0) / 2, _WIDEST)
        return cls(inner_samples, width=width)
