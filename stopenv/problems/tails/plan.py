"""How to sample a problem's tails, and the paths that follow."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from stopenv.problems.simulator import Simulator
from stopenv.problems.tails.bending import BentGenerator, Stretch, normal_scores
from stopenv.problems.tails.quadrature import Quadrature
from stopenv.runtime.states import Array, State

_JUMPING = (0.1, 0.3)  # the share of paths that take stretched draws, with drifts and without
_WIDENINGS = (1.7, 2.5)
_WIDENED_DRAWS = 3  # of each step, on average, where a step has more


class Drawn(NamedTuple):
    path: list[State]
    weights: Array  # (dates, n): the likelihood ratio of each path so far
    usual: Array  # (n,): which paths have the problem's own law
    scores: Array  # (n, draws): the sums over dates of each draw's normal score


@dataclass(frozen=True)
class Drifts:
    """A mixture of laws for whole paths. Each adds its `shifts` to every step's normal scores.

    The first is the problem's own law, so no weight is over the inverse of its share.
    """

    shifts: Array  # (laws, draws)
    shares: Array  # (laws,)

    def likelihoods(self, sums: Array, counts: int) -> Array:
        """Of each law against the problem's own, shape (n, laws)."""
        return np.exp((sums @ self.shifts.T - np.sum(counts * self.shifts**2, 1) / 2).clip(max=600))


@dataclass(frozen=True)
class Tails:
    """Any plan gives valid bounds. A good one gives narrow ones."""

    draws: int = 0  # that a path takes in a step
    stretches: dict[int, Stretch] = field(default_factory=dict)  # of continuations, by place
    drifts: Drifts | None = None
    # With `drifts`, values span many orders of magnitude: a typical one, and a step worth noting.
    level: float = 0.0
    unit: float = 0.0
    robust: bool = False  # whether the problem's code has borne extreme draws
    smooth: bool = False  # whether frames suit it

    @property
    def matter(self) -> bool:
        return bool(self.stretches or self.drifts)

    @property
    def even_draws(self) -> int:
        """The draws of a step, if no tail of theirs needs care; else 0."""
        return self.draws if self.robust and not self.matter else 0

    def quadrature(self, siblings: int) -> Quadrature:
        if self.even_draws:
            return Quadrature.even(siblings, self.draws, self.smooth)
        return Quadrature(siblings, self.stretches)

    @cached_property
    def _laws(self) -> Drifts:
        """The mixture that draws paths. Its last law does not drift, but takes stretched draws."""
        drifts = self.drifts or Drifts(np.zeros((1, self.draws)), np.ones(1))
        jumping = _JUMPING[self.drifts is None] * bool(self.stretches)
        shares = np.append((1 - jumping) * drifts.shares, jumping)
        return Drifts(np.vstack([drifts.shifts, np.zeros(self.draws)]), shares)

    def draw(self, simulator: Simulator, n: int, rng: np.random.Generator) -> Drawn:
        """Weighted paths. Some drift, and some now and then take a stretched draw."""
        laws = rng.choice(len(self._laws.shares), size=n, p=self._laws.shares)
        evidence, sums = self.no_evidence(n), np.zeros((n, self.draws))
        path, weights = [], []
        for state in bent_walk(simulator, n, rng, self._bend(simulator, laws, evidence, sums, rng)):
            path.append(state)
            weights.append(self.weights(evidence))
        return Drawn(path, np.array(weights), laws == 0, sums)

    def advance(
        self, simulator: Simulator, t: int, state: State, evidence: Array, rng: np.random.Generator
    ) -> tuple[State, Array]:
        """One step of `draw`'s paths, given their past. Also gives the new `evidence`."""
        odds = np.cumsum(np.exp(evidence.clip(max=600)) * self._laws.shares, axis=1)
        n, evidence = len(odds), evidence.copy()
        laws = np.sum(odds[:, :-1] < rng.random((n, 1)) * odds[:, -1:], axis=1)
        bend = self._bend(simulator, laws, evidence, np.zeros((n, self.draws)), rng)
        bent = BentGenerator(rng, n, simulator.regular_draws, bend)
        return simulator.advance(t, state, bent), evidence

    def no_evidence(self, n: int) -> Array:
        """A path's evidence is the log likelihood of each law, against the problem's own."""
        return np.zeros((n, len(self._laws.shares)))

    def weights(self, evidence: Array) -> Array:
        return 1 / (np.exp(evidence.clip(max=600)) @ self._laws.shares)

    def _bend(
        self,
        simulator: Simulator,
        laws: Array,
        evidence: Array,
        sums: Array,
        rng: np.random.Generator,
    ) -> Callable[[Array, int], None]:
        """Bends each path's draws by its law, and keeps `evidence` and `sums` up to date."""
        shifts, chance = self._laws.shifts, self._chance(simulator)
        own_shifts, jumping = shifts[laws], chance * (laws == len(shifts) - 1)

        def bend(scores: Array, first: int) -> None:
            places = slice(first, first + scores.shape[1])
            here = shifts[:, places]
            own = scores[:, : here.shape[1]]
            own += own_shifts[:, places]
            for stretch, column in self._jump(scores, first, jumping, rng):
                evidence[:, -1] += np.log(1 - chance + chance * stretch.density(column))
            evidence[:] += own @ here.T - np.sum(here**2, axis=1) / 2
            sums[:, places] += own

        return bend

    def widened(self, simulator: Simulator, n: int, rng: np.random.Generator) -> list[State]:
        """Paths that go further out than the problem's do, to train on. They carry no weights."""
        chosen = rng.random((n, self.draws)) * self.draws < _WIDENED_DRAWS
        factors = np.where(chosen, rng.choice(_WIDENINGS, size=(n, 1)), 1.0)
        factors[:, list(self.stretches)] = 1.0  # or a rare end would come at once

        def bend(scores: Array, first: int) -> None:
            own = factors[:, first : first + scores.shape[1]]
            scores[:, : own.shape[1]] *= own
            self._jump(scores, first, self._chance(simulator), rng)

        return list(bent_walk(simulator, n, rng, bend))

    def _chance(self, simulator: Simulator) -> float:
        """That a step takes one of the stretched draws, so that a path takes about two."""
        return min(2 / (simulator.horizon * max(len(self.stretches), 1)), 0.5)

    def _jump(
        self, scores: Array, first: int, chance: Array | float, rng: np.random.Generator
    ) -> list[tuple[Stretch, Array]]:
        """Stretch some of `scores`. Gives each column that may have been, with its stretch."""
        found = []
        for place, stretch in self.stretches.items():
            if 0 <= place - first < scores.shape[1]:
                rows, column = rng.random(len(scores)) < chance, scores[:, place - first]
                column[rows] = normal_scores(stretch(rng.random(rows.sum()))[0])
                found.append((stretch, column))
        return found


def bent_walk(
    simulator: Simulator, n: int, rng: np.random.Generator, bend: Callable[[Array, int], None]
) -> Iterator[State]:
    state = simulator.initial(n, rng)
    yield state
    for t in range(simulator.horizon):
        state = simulator.advance(t, state, BentGenerator(rng, n, simulator.regular_draws, bend))
        yield state
