"""The plan of importance sampling for a problem, and the weighted paths that it draws."""

import math
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from stopenv.core.process import Process
from stopenv.runtime import states
from stopenv.runtime.states import Array, State
from stopenv.sampling.importance.by_row import TRUSTING, ByRow
from stopenv.sampling.importance.generators import TailProposal, normal_scores
from stopenv.sampling.importance.proposal import Drifts, Jumps, Proposal
from stopenv.sampling.importance.quadrature import Quadrature
from stopenv.sampling.importance.sampler import DEEPEST, TAIL, Sampler, move
from stopenv.sampling.importance.setbacks import on_extreme_draws

# The shares of paths that drift and that jump even with no rare event. The control variate can make
# an interval so narrow that states with a chance of one in a million would move it.
_EXPLORING, _EXPLORING_JUMPS = 0.06, 0.03
# The shares that jump where a draw has a tail proposal: from usual states, and from far ones.
_JUMPING, _JUMPING_FAR = 0.2, 0.1
# Where drifts were fitted: the factor on the shares above, and the share of the rest that drifts.
_BESIDE_DRIFTS, _DRIFTING = 0.3, 0.7
_DISTANCES = (3.0, 5.0)  # the whole drifts of exploring paths, in standard deviations
# With more places than this, paths drift only along their sum, since each place would get too few
# paths.
_MOST_AXES = 12
# Paths jump out to this share of a tail's depth, since the error that inner samples leave may all
# lie beyond that depth.
_FURTHER = 1e-3
_SHOCK = 10.0  # a reward this many times the usual range away can only come from a rare event
_JUMPS = 1.5  # the mean number of jumps on a path whose law has any
_TAIL_JUMPS = 0.85  # the share of them that goes to importance-sampled draws
_LIKELIEST_JUMP = 0.5  # the greatest chance that any one draw jumps


class Drawn(NamedTuple):
    path: list[State]
    weights: Array  # (dates, n): the likelihood ratio of each path so far
    usual: Array  # (n,): which paths have the problem's own law
    scores: Array  # (n, places): the sums over the steps of each draw's normal score


@dataclass(frozen=True)
class SamplingPlan:
    """How a run samples. Any plan gives valid bounds, and a good one gives narrow ones."""

    sampler: Sampler = TRUSTING
    places: int = 0  # the number of draws, in a step or at date 0, that a proposal can set
    draws: int = 0  # the number of draws in a step, if they can be quasi-random row by row
    # The proposals for inner samples, by place.
    tail_proposals: dict[int, TailProposal] = field(default_factory=dict)
    drifts: Drifts | None = None  # towards the rare paths that carry the best or worst rewards
    # The places whose extreme draws the problem handled in every state.
    explored: tuple[int, ...] = ()
    dates: tuple[float, ...] = ()  # the share of each date in the jumps of paths
    # With `drifts`, values span many orders of magnitude, and are fitted as `asinh((value - level)
    # / unit)`.
    level: float = 0.0
    unit: float = 0.0
    span: float = 0.0  # the range of usual rewards, over all dates
    smooth: bool = False  # whether the spherical-radial rule of `frames` beats a lattice
    is_random: bool = False  # whether the problem draws anything
    notes: tuple[str, ...] = ()  # these and the warnings are shown with the results
    warnings: tuple[str, ...] = ()

    @property
    def has_rare_events(self) -> bool:
        """Whether the search found rare events."""
        return bool(self.tail_proposals or self.drifts)

    @property
    def even_draws(self) -> int:
        """The number of draws in a step if they were explored and hold no rare event, or else 0."""
        return self.draws if self.explored and not self.has_rare_events else 0

    @property
    def shock(self) -> float:
        """The distance from a usual reward past which only a rare event explains it."""
        return _SHOCK * self.span

    def is_shock(self, deviations: Array | float) -> Array:
        """Which of these distances from a usual reward or value only a rare event explains."""
        return (np.abs(deviations) > self.shock) & bool(self.tail_proposals and self.span)

    def moving(self, process: Process) -> tuple[int, ...]:
        """The places that `advance` may draw at; all of them, if it draws at none."""
        return self.sampler.stepping(process, self.places) or tuple(range(self.places))

    def quadrature(self, t: int, inner_samples: int) -> Quadrature:
        """The rule that places the inner samples at date `t`."""
        if t and self.even_draws:
            return Quadrature.even(inner_samples, self.draws, self.smooth)
        return Quadrature(inner_samples, self.tail_proposals)

    def for_look_ahead(self) -> dict[int, TailProposal]:
        """The tail proposals that a stored policy may use. It can only sample row by row."""
        return self.tail_proposals if type(self.sampler) is ByRow else {}

    def guard(self) -> AbstractContextManager[None]:
        """A context for work on this plan's draws, in which a failure becomes a setback."""
        return on_extreme_draws() if self.proposal else nullcontext()

    @cached_property
    def proposal(self) -> Proposal | None:
        """The law of weighted paths, or None if paths are plain."""
        if not self.dates or not (self.has_rare_events or self.explored):
            return None
        still = Drifts(np.zeros((1, self.places)), np.ones(1))
        parts = [(still, _JUMPING if self.tail_proposals else _EXPLORING_JUMPS, True)]
        if self.explored:
            far = exploring_drifts(self.explored, self.places, len(self.dates) - 1, _DISTANCES)
            parts += [
                (far, _EXPLORING, False),
                (far, _JUMPING_FAR * bool(self.tail_proposals), True),
            ]
        if self.drifts:
            parts = [(laws, _BESIDE_DRIFTS * share, jumps) for laws, share, jumps in parts]
            parts += [(self.drifts, _DRIFTING * (1 - sum(part[1] for part in parts)), False)]
        parts = [(still, 1 - sum(part[1] for part in parts), False), *(p for p in parts if p[1])]
        return Proposal(
            np.vstack([laws.shifts for laws, _, _ in parts]),
            np.concatenate([share * laws.shares for laws, share, _ in parts]),
            np.vstack([(laws.shifts == 0) & jumps for laws, _, jumps in parts]),
            self.jumps,
        )

    @cached_property
    def jumps(self) -> Jumps:
        knee, reach = -normal_scores(np.array([TAIL, DEEPEST]))
        low, high = np.full((2, self.places), [[-reach], [reach]])
        rates = np.zeros(self.places)
        rates[list(self.explored)] = (1 - _TAIL_JUMPS) / max(len(self.explored), 1)
        for place, tail in self.tail_proposals.items():
            lower, upper = -normal_scores(np.maximum(_FURTHER * np.array(tail.depths), 1e-15))
            low[place] = -lower if tail.shares[0] else knee
            high[place] = upper if tail.shares[1] else -knee
            rates[place] = _TAIL_JUMPS / len(self.tail_proposals)
        chances = np.outer(self.dates, _JUMPS * rates / (rates.sum() or 1))
        return Jumps(chances.clip(max=_LIKELIEST_JUMP), low, high)

    def draw(self, process: Process, n: int, rng: np.random.Generator) -> Drawn:
        """Whole paths from the proposal, with their weights."""
        assert self.proposal is not None
        return drawn_from(self.proposal, self.sampler, process, n, rng)

    def advance(
        self,
        process: Process,
        t: int,
        state: State | None,
        evidence: Array,
        rng: np.random.Generator,
    ) -> tuple[State, Array]:
        """One step of paths like those of `draw`: their states at date `t`, and their evidence."""
        if (proposal := self.proposal) is None:
            own = states.copy(state) if t else None
            return move(process, t, own, len(evidence), rng), evidence
        scores = proposal.scores(t, proposal.laws(evidence, rng), rng)
        state, added = self.sampler.weighted(process, t, state, scores, proposal, rng)
        return state, evidence + added

    def no_evidence(self, n: int) -> Array:
        return self.proposal.no_evidence(n) if self.proposal else np.zeros((n, 0))

    def weights(self, evidence: Array) -> Array | float:
        return self.proposal.weights(evidence) if self.proposal else 1.0


def drawn_from(
    proposal: Proposal,
    sampler: Sampler,
    process: Process,
    n: int,
    rng: np.random.Generator,
    limits: Array | None = None,
) -> Drawn:
    """`n` whole paths from `proposal`, with their weights.

    A trial may cut the scores off at `limits`, shape (2, places), which changes the law.
    """
    laws = rng.choice(len(proposal.shares), size=n, p=proposal.shares)
    evidence, sums = proposal.no_evidence(n), np.zeros((n, proposal.shifts.shape[1]))
    path, weights, state = [], [], None
    for t in range(process.horizon + 1):
        scores = proposal.scores(t, laws, rng)
        scores = scores if limits is None else scores.clip(*limits)
        state, added = sampler.weighted(process, t, state, scores, proposal, rng)
        evidence += added
        sums += bool(t) * scores
        path.append(state)
        weights.append(proposal.weights(evidence))
    return Drawn(path, np.array(weights), laws == 0, sums)


def drift_axes(moving: tuple[int, ...], places: int, horizon: int) -> Array:
    """Total drifts of one standard deviation, both ways along each `moving` place and their sum."""
    axes = np.eye(places)[list(moving)]
    axes = np.vstack([axes, axes.sum(axis=0) / math.sqrt(len(axes))][: 1 + (len(axes) > 1)])
    return np.vstack([axes, -axes]) / math.sqrt(horizon)


def exploring_drifts(
    moving: tuple[int, ...], places: int, horizon: int, distances: tuple[float, ...]
) -> Drifts:
    axes = drift_axes(moving, places, horizon)
    if len(moving) > _MOST_AXES:
        axes = axes[[len(moving), -1]]
    shifts = np.vstack([distance * axes for distance in distances])
    return Drifts(shifts, np.full(len(shifts), 1 / len(shifts)))
