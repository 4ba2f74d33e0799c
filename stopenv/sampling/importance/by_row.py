"""Importance sampling for a problem in which row `i` of each draw moves row `i` of the state."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from stopenv.core.process import Process
from stopenv.runtime import states
from stopenv.runtime.states import Array, State
from stopenv.sampling.importance.generators import ProposalGenerator, WeightedGenerator
from stopenv.sampling.importance.proposal import Proposal
from stopenv.sampling.importance.quadrature import Quadrature
from stopenv.sampling.importance.replay import verified
from stopenv.sampling.importance.sampler import TAIL, Pushes, Sampler, move, viewed
from stopenv.sampling.inner import InnerGenerator


@dataclass(frozen=True)
class ByRow(Sampler):
    """The sampler that gives each path its own row of each draw.

    If it is `verifying`, it checks that on every batch. Scores and bounds need the check, and a
    policy's look-ahead does not.
    """

    verifying: bool = True

    def step(
        self, process: Process, t: int, state: State | None, n: int, rng: InnerGenerator
    ) -> State:
        """The step to date `t` with this generator. It consumes `state`."""
        return viewed(process, t, state, partial(self._step, t, n, rng))

    def _step(
        self, t: int, n: int, rng: InnerGenerator, plain: Process, state: State | None
    ) -> State:
        # A loop over the paths hands each its own row, so it cannot go wrong.
        if not self.verifying or plain.workload.loops:
            return move(plain, t, state, n, rng)

        return verified(partial(move, plain, t), partial(move, plain.again(), t), state, n, rng)

    def regular_draws(self, process: Process) -> float:
        return process.regular_draws

    def evenly(self, process: Process, t: int, state: State, generator: InnerGenerator) -> State:
        """Unweighted draws are always valid, since each has the right distribution in any row."""
        return process.consume(t - 1, state, generator)

    def forced(
        self,
        process: Process,
        t: int,
        state: State | None,
        scores: Array,
        places: Array,
        rng: np.random.Generator,
    ) -> State:
        generator = ProposalGenerator(rng, scores, self.regular_draws(process))
        return self.step(process, t, _copy(state), len(scores), generator)

    def weighted(
        self,
        process: Process,
        t: int,
        state: State | None,
        scores: Array,
        proposal: Proposal,
        rng: np.random.Generator,
    ) -> tuple[State, Array]:
        generator = ProposalGenerator(rng, scores, self.regular_draws(process))
        state = self.step(process, t, _copy(state), len(scores), generator)
        return state, proposal.evidence(t, scores[:, : generator.dimensions_used])

    def _children(
        self,
        process: Process,
        t: int,
        tiled: State | None,
        n: int,
        rule: Quadrature,
        rng: np.random.Generator,
    ) -> tuple[State, Array | None]:
        layout, regular = process.column_major, self.regular_draws(process)
        settings = rule.tail_proposals, rule.width, rule.framed
        generator = WeightedGenerator(rng, n, rule.inner_samples, layout, regular, *settings)
        return self.step(process, t, tiled, n * rule.inner_samples, generator), generator.weights


TRUSTING = ByRow(verifying=False)


@dataclass(frozen=True)
class ByOutcome(ByRow):
    """The sampler for listed outcomes: one uniform picks among them, the rarest first.

    The problem's own `advance` is not called, so it does not matter how that draws.
    """

    def _step(
        self, t: int, n: int, rng: InnerGenerator, plain: Process, state: State | None
    ) -> State:
        plain.count(n * bool(t))
        parents = states.take(state, slice(rng.parents)) if t else None  # the rest are copies
        chances, order, outcome = _listed(plain, t, parents, rng.parents)
        through = np.cumsum(chances, axis=0)
        u, picks = rng.random(n).reshape(-1, rng.parents) * through[-1], np.zeros(n, int)
        for level in through[:-1]:
            picks += (u >= level).ravel()
        return outcome(order[picks, np.arange(n) % rng.parents])

    def regular_draws(self, process: Process) -> float:
        return 1

    def pushes(
        self, process: Process, t: int, state: State, ends: Array, rng: np.random.Generator
    ) -> Pushes:
        """Each row takes one of its own rare outcomes, whose chance is known."""
        chances, rows = _listed(process, t, state, len(ends))[0], np.arange(len(ends))
        rare = (chances > 0) & (chances < TAIL)
        picks = np.argmax(rare * rng.random(chances.shape), axis=0)
        own = chances[picks, rows]
        middles = np.cumsum(chances, axis=0)[picks, rows] - own / 2
        count = rare.sum(axis=0)
        return Pushes(0 * ends, np.where(count, middles, TAIL), own * count)


def _listed(
    plain: Process, t: int, state: State | None, n: int
) -> tuple[Array, Array, Callable[[Array], State]]:
    """The sorted probabilities and their order, each (outcomes, n), and a map from picks to states.

    Only rare outcomes are moved, since a drift relies on the problem's own order of the others.
    """
    if t:
        chances, options = plain.outcomes(t, state)
    else:
        first, options = plain.outcomes(0, None)
        chances = np.broadcast_to(first[:, None], (len(first), n))
    order = np.argsort(np.minimum(chances, TAIL), axis=0, kind="stable")

    def outcome(picks: Array) -> State:
        return states.take(options, picks * n + np.arange(len(picks)) % n if t else picks)

    return np.take_along_axis(chances, order, axis=0), order, outcome


def _copy(state: State | None) -> State | None:
    return None if state is None else states.copy(state)
