"""Steered draws for a problem in which row `i` of every draw moves row `i` of the state."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from stopenv.problems import finite
from stopenv.problems.sampling.siblings import SiblingGenerator
from stopenv.problems.simulator import Simulator
from stopenv.problems.tails.bending import BentGenerator, StretchedGenerator
from stopenv.problems.tails.proposal import Proposal
from stopenv.problems.tails.quadrature import Quadrature
from stopenv.problems.tails.replay import verified
from stopenv.problems.tails.sampler import TAIL, Pushes, Sampler, move, viewed
from stopenv.runtime import states
from stopenv.runtime.states import Array, State

_FEW_OUTCOMES = 128


@dataclass(frozen=True)
class ByRow(Sampler):
    """It is `verifying` wherever a score or a bound rests on it, as opposed to a look-ahead."""

    verifying: bool = True

    def step(
        self, simulator: Simulator, t: int, state: State | None, n: int, rng: SiblingGenerator
    ) -> State:
        """The step to date `t` with this generator. It consumes `state`."""
        return viewed(simulator, t, state, partial(self._step, t, n, rng))

    def _step(
        self, t: int, n: int, rng: SiblingGenerator, plain: Simulator, state: State | None
    ) -> State:
        # A loop over the paths hands each its own row, so it cannot go wrong.
        if not self.verifying or plain.episodic or plain.traits.one_at_a_time:
            return move(plain, t, state, n, rng)

        def uncounted(state: State | None, n: int, rng: np.random.Generator) -> State:
            return plain.problem.advance(t - 1, state, rng) if t else plain.problem.initial(n, rng)

        return verified(partial(move, plain, t), uncounted, state, n, rng)

    def regular_draws(self, simulator: Simulator) -> float:
        return simulator.regular_draws

    def evenly(self, simulator: Simulator, t: int, state: State, spread: SiblingGenerator) -> State:
        """Each of those draws has the right law in whichever row it lands."""
        return simulator.consume(t - 1, state, spread)

    def forced(
        self,
        simulator: Simulator,
        t: int,
        state: State | None,
        scores: Array,
        places: Array,
        rng: np.random.Generator,
    ) -> State:
        bent = BentGenerator(rng, scores, self.regular_draws(simulator))
        return self.step(simulator, t, _copy(state), len(scores), bent)

    def weighted(
        self,
        simulator: Simulator,
        t: int,
        state: State | None,
        scores: Array,
        proposal: Proposal,
        rng: np.random.Generator,
    ) -> tuple[State, Array]:
        bent = BentGenerator(rng, scores, self.regular_draws(simulator))
        state = self.step(simulator, t, _copy(state), len(scores), bent)
        return state, proposal.evidence(t, scores[:, : bent.dimensions_used])

    def _children(
        self,
        simulator: Simulator,
        t: int,
        tiled: State | None,
        n: int,
        rule: Quadrature,
        rng: np.random.Generator,
    ) -> tuple[State, Array | None]:
        layout, regular = simulator.column_major, self.regular_draws(simulator)
        bends = rule.stretches, rule.width, rule.framed
        spread = StretchedGenerator(rng, n, rule.siblings, layout, regular, *bends)
        return self.step(simulator, t, tiled, n * rule.siblings, spread), spread.weights


TRUSTING = ByRow(verifying=False)


@dataclass(frozen=True)
class ByOutcome(ByRow):
    """For a problem that lists its outcomes: one uniform picks among them, the rarest first.

    The problem's own `advance` is not called, so it does not matter how that draws.
    """

    def _step(
        self, t: int, n: int, rng: SiblingGenerator, plain: Simulator, state: State | None
    ) -> State:
        plain.count(n * bool(t))
        parents = states.take(state, slice(rng.parents)) if t else None  # the rest are copies
        chances, order, outcome = _listed(plain, t, parents, rng.parents)
        through = np.cumsum(chances, axis=0)
        u, picks = rng.random(n).reshape(-1, rng.parents) * through[-1], np.zeros(n, int)
        for level in through[:-1]:
            picks += (u >= level).ravel()
        return outcome(order[picks, np.arange(n) % rng.parents])

    def regular_draws(self, simulator: Simulator) -> float:
        return 1

    def pushes(
        self, simulator: Simulator, t: int, state: State, ends: Array, rng: np.random.Generator
    ) -> Pushes:
        """Each row takes one of its own rare outcomes, whose chance is known."""
        chances, rows = _listed(simulator, t, state, len(ends))[0], np.arange(len(ends))
        rare = (chances > 0) & (chances < TAIL)
        picks = np.argmax(rare * rng.random(chances.shape), axis=0)
        own = chances[picks, rows]
        middles = np.cumsum(chances, axis=0)[picks, rows] - own / 2
        count = rare.sum(axis=0)
        return Pushes(0 * ends, np.where(count, middles, TAIL), own * count)


def lists_few_outcomes(simulator: Simulator) -> bool:
    """Whether `ByOutcome` costs little more than the problem's own `advance` does."""
    if not simulator.lists_transitions:
        return False
    if type(simulator.problem).advance is finite.FiniteProblem.advance:
        return True
    one = states.copy(states.take(simulator.specimen, slice(1)))
    return len(finite.outcomes(simulator.problem, 0, one)[0]) <= _FEW_OUTCOMES


def _listed(
    plain: Simulator, t: int, state: State | None, n: int
) -> tuple[Array, Array, Callable[[Array], State]]:
    """The chances, (outcomes, n), in the order that is also given, and the states by outcome.

    Only the rare outcomes move, since a drift needs the others in the order of the problem.
    """
    if t:
        chances, options = finite.outcomes(plain.problem, t - 1, states.copy(state))
    else:
        first, options = finite.first_outcomes(plain.problem)
        chances = np.broadcast_to(first[:, None], (len(first), n))
    order = np.argsort(np.minimum(chances, TAIL), axis=0, kind="stable")

    def outcome(picks: Array) -> State:
        return states.take(options, picks * n + np.arange(len(picks)) % n if t else picks)

    return np.take_along_axis(chances, order, axis=0), order, outcome


def _copy(state: State | None) -> State | None:
    return None if state is None else states.copy(state)
