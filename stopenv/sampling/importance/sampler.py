"""The interface of a sampler, which gets proposed draws to the paths that carry their weights."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stopenv.core.process import Process
from stopenv.runtime import states
from stopenv.runtime.states import Array, State
from stopenv.sampling.importance.proposal import Proposal
from stopenv.sampling.importance.quadrature import Quadrature
from stopenv.sampling.inner import InnerGenerator

# The range of one-step probabilities in which rare events are searched for.
TAIL, DEEPEST = 4e-3, 1e-12


class Pushes(NamedTuple):
    """Draws that are forced into a tail, one for each row, in the search for rare events."""

    ends: Array  # the place, and which of its tails
    chances: Array  # the tail probability beyond the push
    masses: Array  # the probability that the push stands for


class Sampler(ABC):
    """A way to impose draws. Each method steps to date `t`, from a `state` that is None at 0."""

    @abstractmethod
    def forced(
        self,
        process: Process,
        t: int,
        state: State | None,
        scores: Array,
        places: Array,
        rng: np.random.Generator,
    ) -> State:
        """The unweighted states at date `t`, from normal `scores` of shape (n, places).

        Row `i` takes roughly its score at `places[i]`. It may also take its other scores.
        """

    @abstractmethod
    def weighted(
        self,
        process: Process,
        t: int,
        state: State | None,
        scores: Array,
        proposal: Proposal,
        rng: np.random.Generator,
    ) -> tuple[State, Array]:
        """The states at date `t`, and the evidence that the step adds, shape (n, laws).

        `scores`, shape (n, places), are those that the `proposal` gave.
        """

    @abstractmethod
    def _children(
        self,
        process: Process,
        t: int,
        tiled: State | None,
        n: int,
        rule: Quadrature,
        rng: np.random.Generator,
    ) -> tuple[State, Array | None]:
        """The inner samples, and any weights, one to a row. It consumes the `tiled` parents."""

    def inner(
        self,
        process: Process,
        t: int,
        parents: State | None,
        n: int,
        rule: Quadrature,
        rng: np.random.Generator,
    ) -> tuple[State, Array | None]:
        """The inner samples of `n` parents, with any weights, shape (inner samples, n)."""
        tiled = states.tile(parents, rule.inner_samples, process.column_major) if t else None
        children, weights = self._children(process, t, tiled, n, rule, rng)
        return children, None if weights is None else weights.reshape(rule.inner_samples, n)

    def stepping(self, process: Process, places: int) -> tuple[int, ...]:
        """The places, among the first `places`, that `advance` draws at, and not only `initial`."""
        return tuple(range(places))

    def evenly(self, process: Process, t: int, state: State, generator: InnerGenerator) -> State:
        """The states at date `t`, from the quasi-random `generator` if valid, or else plain."""
        return process.consume(t - 1, state, np.random.Generator(generator.bit_generator))

    def pushes(
        self, process: Process, t: int, state: State, ends: Array, rng: np.random.Generator
    ) -> Pushes:
        """How far to push each row into its tail. Shallower pushes matter more, so are likelier."""
        span = math.log(TAIL / DEEPEST)
        roots = rng.random(len(ends))
        chances = TAIL * np.exp(-span * roots**2)
        return Pushes(ends, chances, 2 * span * roots * chances)


def move(process: Process, t: int, state: State | None, n: int, rng: np.random.Generator) -> State:
    """The `n` states at date `t`. It consumes `state`."""
    return process.consume(t - 1, state, rng) if t else process.initial(n, rng)


def viewed(
    process: Process,
    t: int,
    state: State | None,
    step: Callable[[Process, State | None], State],
) -> State:
    """Apply `step` to the plain process, and wrap its result as a state of `process`."""
    new = step(process.plain, None if state is None else process.inner(state))
    if t and process is not process.plain:
        process.count(states.count(new))
    return process.lifted(t, new, state)
