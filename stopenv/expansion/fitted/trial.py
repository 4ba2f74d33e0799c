"""Scoring on fresh paths: the pathwise dual of the upper bound, and what a policy earns."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from stopenv.core import dual, scoring
from stopenv.core.graph import END, Carry
from stopenv.core.prices import Figures, Lengths, Measure
from stopenv.core.process import Baseline, Process
from stopenv.core.scoring import Played
from stopenv.expansion.fitted.beyond import best_beyond, earned_beyond
from stopenv.expansion.fitted.martingale import Martingale
from stopenv.runtime import states
from stopenv.runtime.seeds import Seed
from stopenv.runtime.states import Array, State
from stopenv.sampling.importance.plan import SamplingPlan

_ANY = Seed(0)
_TYPICAL_PATHS = 64  # enough for a rough size of the rewards


@dataclass(frozen=True)
class Measured:
    """The martingale and the pathwise dual on the paths of a `Trial`."""

    increments: Array  # of M, (dates, modes, n); 0 where there is none
    maxima: Array | None  # max_t (Z_t - M_t), (offsets, n); None where there is no upper bound
    typical: float  # the median size of Z - M
    deviation: float  # the standard deviation of Z, over all dates of some usual paths


@dataclass(frozen=True)
class Trial:
    """A batch of fresh paths, on which the upper bound and all the policies are scored."""

    process: Process
    size: int
    path: list[State]  # empty where only real episodes are played
    weights: Array | None  # (dates, n): likelihood ratios, where paths are importance-sampled
    usual: Array  # (n,): which paths were drawn from the problem's own distribution

    @classmethod
    def drawn(
        cls, process: Process, paths: range, sampling: SamplingPlan, rng: np.random.Generator
    ) -> "Trial":
        n, path = len(paths), []
        if sampling.proposal:
            return cls(process, n, *sampling.draw(process, n, rng)[:3])
        if (start := process.plain.evaluation_starts(paths)) is not None:
            path = [state for _, state in process.walk(0, process.lifted(0, start, None), rng)]
        elif process.upper_kind:
            path = process.path(n, rng)
        return cls(process, n, path, None, np.ones(n, bool))

    @cached_property
    def rewards(self) -> list[Array]:
        """The graph's true rewards at each date, shape (rows, n)."""
        return [self.process.graph.rewards(*step) for step in enumerate(self.path)]

    @cached_property
    def _carry(self) -> Carry | None:
        """The running rewards, shape (horizon, n), and the discounts since date 0, (dates, n)."""
        if not (graph := self.process.graph).carries:
            return None
        steps = [graph.carry(*step) for step in enumerate(self.path[:-1])]
        running = np.reshape([step.running for step in steps], (-1, self.size))
        discounts = np.cumprod([np.ones(self.size), *(step.discounts for step in steps)], axis=0)
        return Carry(running, discounts)

    @property
    def discounts(self) -> Array | None:
        """What a unit of each date is worth at date 0, shape (dates, n), or None if it is 1."""
        return self._carry.discounts if self._carry else None

    def totals(self, paths: Array | slice = slice(None)) -> Array:
        """The paper's `Z` on these `paths`, shape (dates, n), with running rewards included."""
        best = np.array([rewards[:, paths].max(axis=0) for rewards in self.rewards])
        if not self._carry:
            return best
        running, discounts = (part[:, paths] for part in self._carry)
        earned = np.pad(np.cumsum(running * discounts[:-1], axis=0), ((1, 0), (0, 0)))
        return Carry(earned, discounts).of(best)

    @cached_property
    def _running(self) -> Array | None:
        """The running rewards, multiplied by `_scales`."""
        if not self._carry or self._scales is None:
            return None
        return self._carry.running * self._scales[:-1]

    @cached_property
    def _lengths(self) -> Lengths | None:
        """The cycle lengths of a renewal, shape (dates, n), multiplied by `_scales`."""
        if not (graph := self.process.graph).prices.renews or not self.path:
            return None
        steps = np.array([graph.lengths(*step) for step in enumerate(self.path)])
        return Lengths(*(steps.transpose(1, 0, 2) * self._scales))

    @cached_property
    def _scales(self) -> Array | None:
        """Each date's discount factor times its likelihood ratio, or None if both are 1."""
        if self.weights is None or self.discounts is None:
            return self.discounts if self.weights is None else self.weights
        return self.weights * self.discounts

    @cached_property
    def _observations(self) -> dict[int, Array]:
        return {}

    def observations(self, t: int) -> Array:
        """What policies are handed at date `t`, shape (n, size). All agents share the work."""
        if t not in self._observations:
            self._observations[t] = self.process.raw_observation(t, self.path[t])
        return self._observations[t]

    def measure(
        self, martingale: Martingale | None, inner: int, rng: np.random.Generator
    ) -> Measured:
        """Compute the increments of `M`, and `max_t (Z_t - M_t)` on each path."""
        graph, scales = self.process.graph, self._scales
        steps = np.zeros((graph.horizon + 1, graph.modes, self.size))
        if not self.path:
            return Measured(steps, None, 0.0, 0.0)
        rewards = self.rewards
        if martingale:
            steps = martingale.increments(self.path, inner, rng, self.weights)
            if self.discounts is not None:
                steps *= self.discounts[:, None]
            if martingale.floor > -np.inf:
                rewards = list(dual.worth_stopping(np.array(rewards), martingale.floor))
        if scales is not None:
            pairs = zip(rewards, scales, strict=True)
            rewards = [table * np.where(np.isinf(table), 1, scale) for table, scale in pairs]
        own = self.totals(some := np.argsort(~self.usual, kind="stable")[:_TYPICAL_PATHS])
        ratios = 1 if self.weights is None else self.weights[:, some]
        net = own * ratios - steps[:, graph.start, some].cumsum(axis=0)
        typical = float(np.median(np.abs(net[np.isfinite(net)])))
        deviation = float(np.std(own[np.isfinite(net)]))
        best = partial(dual.maxima, graph, rewards, steps, self._running, self._lengths)
        if not self.process.fading or not martingale or scales is None or self.discounts is None:
            # With no policy to stop it, a path's maximum is settled only at its end.
            maxima = np.array([self.process.plain.completed(self._starts, None, x) for x in best()])
            return Measured(steps, maxima, typical, deviation)
        beyond = best_beyond(martingale.features, self.path[-1], self.discounts[-1], inner, rng)
        cut, whole = (best(np.where(np.isinf(x), 1, scales[-1]) * x) for x in beyond[:2])
        maxima = cut + beyond.weights * (whole - cut)
        return Measured(steps, maxima, typical, deviation)

    def play(
        self, policy: Callable[..., Array], seed: Seed = _ANY, with_states: bool = False
    ) -> Played:
        """Play a `Policy.step`. It sees copies, and only a planner is given the states.

        `seed` draws the dates after the window, for a problem with no horizon.
        """
        process, graph, rewards = self.process, self.process.graph, self.rewards
        later = np.zeros(self.size)  # the lengths of cycles after the window

        def step(t: int, paths: Array, modes: Array, is_open: Array | None) -> Array:
            state = states.take(process.inner(self.path[t]), paths) if with_states else None
            shown = graph.shown(t, self.observations(t)[paths], modes, rewards[t], paths)
            if graph.is_endless and t == graph.horizon:  # no rule knows that its window ends here
                return process.best_actions(t, shown, np.zeros((graph.modes, len(paths))))[0]
            return policy(t, paths, shown, state, is_open)

        def beyond(paths: Array, modes: Array) -> Array:
            assert self.discounts is not None and self._scales is not None
            state, rng = states.take(self.path[-1], paths), seed.rng("beyond")
            reach, weights = self.discounts[-1, paths], self._scales[-1, paths]
            earned, later[paths] = earned_beyond(
                process, policy, paths, state, modes, reach, weights, self.size, rng
            )
            return earned

        scaled = self._running, self._scales
        played = scoring.play(
            process, self.path, rewards, *scaled, step, beyond if process.fading else None
        )
        return self._uncensored(played._replace(lengths=self._cycle_lengths(played, later)))

    def _cycle_lengths(self, played: Played, later: Array) -> Array | None:
        """The length of each cycle of a renewal, given the part `later` than the window."""
        if not (lengths := self._lengths) or self._scales is None:
            return None
        at = played.dates[0], np.arange(self.size)
        within = (lengths.going.cumsum(axis=0) - lengths.going + lengths.stopping)[at]
        return within + self._scales[-1] * later

    def _uncensored(self, played: Played) -> Played:
        """`played`, with its totals corrected for the episodes that a log censored."""
        corrected = partial(self.process.plain.completed, self._starts, played.dates[0])
        lengths = None if played.lengths is None else corrected(played.lengths)
        return played._replace(rewards=corrected(played.rewards), lengths=lengths)

    @property
    def _starts(self) -> State:
        return self.process.inner(self.path[0])

    def followed(self, baseline: Baseline) -> Figures:
        """The figures of a baseline, which is a rule whose stopping dates are known in advance."""
        dates = baseline.dates[:, self._starts]

        def policy(t: int, paths: Array, shown: Array, state: None, is_open: Array | None) -> Array:
            wanted = (dates[:, paths] == t).any(axis=0).astype(np.int64)
            return self.process.graph.overruled(t, shown, wanted, is_open)

        played = self.play(policy)
        return Figures(played.rewards, played.rewards, played.lengths, {})

    def figures(self, played: Played, increments: Array, measures: dict[str, Measure]) -> Figures:
        """The samples behind a policy's score, with and without the martingale control variate."""
        own = {name: self.measured(played, measure) for name, measure in measures.items()}
        return Figures(played.values(increments), played.plain(self.weights), played.lengths, own)

    def measured(self, played: Played, measure: Measure) -> Array:
        """A sample of the `measure` for each path, summed over its stops.

        An episode that switches has one stop, at its last date.
        """
        process, values, dates = self.process, np.zeros(self.size), played.dates
        if process.graph.actions and played.modes is not None:
            dates = np.sum(played.modes != END, axis=0)[None] - 1
        for t in np.unique(dates[dates <= process.horizon]).tolist():
            paths = np.flatnonzero((dates == t).any(axis=0))
            own = measure(t, states.take(process.inner(self.path[t]), paths))
            values[paths] += own if self.weights is None else own * self.weights[t, paths]
        return self._uncensored(Played(dates, values, played.modes)).plain(self.weights)
