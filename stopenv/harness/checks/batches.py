"""Whether a problem's batched methods describe independent paths, drawn from the generator."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from stopenv.core.budget.effort import step_seconds
from stopenv.errors import NonconformingError
from stopenv.problems.finite import FiniteProblem, lists_transitions, picked
from stopenv.problems.simulator import Simulator
from stopenv.runtime import evidence, states
from stopenv.runtime.seeds import Seed
from stopenv.runtime.states import Array, State
from stopenv.sampling.inner import InnerGenerator

_ROWS = 11  # the paths of the small batch that the exact checks use
_COLUMNS = 12  # the most columns of a wide observation that the statistical checks look at
_BATCHES = 40  # the fewest that `evidence.batches_are_dependent` needs
_TRIAL_INNER = 8  # the inner samples of each state when their law is checked

Draw = Callable[[int, np.random.Generator], State]
_SAMPLE_UNIT = _BATCHES * _TRIAL_INNER  # a sample is a multiple of this, to split evenly
_DATES_SECONDS = 2e-3  # one path's steps at all the checked dates may take this long
_THOROUGH_DATES, _QUICK_DATES = 64, 16  # the most dates that are checked
_THOROUGH_SAMPLE, _QUICK_SAMPLE = (0.1, 8_000), (0.01, 1_920)  # the seconds, and the most rows
_SLOW_SECONDS, _SLOW_ROWS = 1e-3, 3  # a problem with slower steps gets only this many paths
_OTHER_SEEDS = 20  # the seeds that must all give one result before a draw is called fixed
_MOST_SINGLES = 500  # the most states that are drawn in batches of one
_FUTURE_PATHS = 300  # the paths that show whether the first state holds the future
# The future is hidden if the first observation leaves this share of the last reward's variance.
_UNEXPLAINED = 0.6
# A problem with no horizon must be the same on this many early dates, and on these later ones.
_ALIKE_DATES, _LATE_DATES = 32, (53, 101, 367, 1_009)


class BatchChecks:
    """The checks of one problem. Each raises `NonconformingError` at the first fault it finds."""

    def __init__(self, process: Simulator, seed: Seed, thorough: bool) -> None:
        self._simulator, self._seed, self._thorough = process, seed, thorough
        self._name, self._problem = process.name, process.problem
        self._tiled: dict[tuple[int, int], State] = {}

    @cached_property
    def _dates(self) -> list[int]:
        horizon, most = self._simulator.horizon, _THOROUGH_DATES if self._thorough else _QUICK_DATES
        affordable = int(np.clip(_DATES_SECONDS / step_seconds(self._simulator), 2, most))
        return sorted({round(t) for t in np.linspace(0, horizon - 1, min(horizon, affordable))})

    def all(self) -> list[Callable[[], None]]:
        """The checks that apply. The first must pass for the others to mean anything."""
        if self._simulator.is_examined:
            return [self.shapes_and_values]
        checks = [self.shapes_and_values, self.seeds_fix_the_draws, self.states_are_left_alone]
        if not self._simulator.traits.one_at_a_time:
            checks += [self.rows_are_valued_alone, self.paths_are_independent, self.laws_agree]
            checks += [self.the_future_is_not_in_the_state]
        return checks + [self.dates_are_alike] * self._simulator.is_endless

    @cached_property
    def _path(self) -> list[State]:
        rng = self._seed.rng("path")
        rows = _SLOW_ROWS if step_seconds(self._simulator) > _SLOW_SECONDS else _ROWS
        walk = self._simulator.walk(0, self._simulator.initial(rows, rng), rng)
        return [states.copy(state) for _, state in walk]

    @cached_property
    def _sample(self) -> int:
        seconds, most = _THOROUGH_SAMPLE if self._thorough else _QUICK_SAMPLE
        rows = int(np.clip(seconds / step_seconds(self._simulator), _SAMPLE_UNIT, most))
        return rows // _SAMPLE_UNIT * _SAMPLE_UNIT

    def shapes_and_values(self) -> None:
        process = self._simulator
        for t, state in enumerate(self._path):
            if process.upper_kind is None:  # an env that is played live has no rewards to check
                process.finite("state (or observe)", t, process.seen(t, state))
                continue
            process.observation(t, states.copy(state))
            if not process.is_examined:
                process.stakes(t, states.copy(state))
            if t in self._dates:
                features = process.features(t, process.seen(t, states.copy(state)))
                process.finite("features", t, np.zeros(1) if features is None else features)
        if process.is_examined:
            return
        process.observation(0, process.initial(1, self._seed.rng("one")))
        for t in self._dates:
            alone = states.take(self._path[t], slice(1))
            process.observation(t + 1, process.advance(t, alone, self._seed.rng("one")))

    def seeds_fix_the_draws(self) -> None:
        for method, t, draw in self._draws():
            first = states.copy(draw(_ROWS, self._seed.rng("fixed")))
            self._simulator.initial(_ROWS, self._seed.rng("between", t))
            if not _same(first, draw(_ROWS, self._seed.rng("fixed"))):
                raise NonconformingError(
                    f"{self._name}.{method} gave two results for one seed: its randomness bypasses "
                    "the generator, or it remembers other calls. Draw only from `rng`, not from "
                    "np.random or a generator of your own, and keep nothing on `self`."
                )
            summary = self._summary(t, first)
            others = (
                self._summary(t, draw(_ROWS, self._seed.rng("other", i)))
                for i in range(_OTHER_SEEDS)
            )
            if evidence.varies(summary).any() and all(
                np.array_equal(summary, other) for other in others
            ):
                raise NonconformingError(
                    f"{self._name}.{method} gave equal states different results, the same for "
                    "every seed, so copies would replay the real future. Draw only from `rng`."
                )

    def states_are_left_alone(self) -> None:
        for method, _, draw in self._draws():
            one, other = (draw(_ROWS, self._seed.rng("buffer", i)) for i in range(2))
            leaves = zip(states.leaves(one), states.leaves(other), strict=True)
            before = states.copy(other)
            draw(_ROWS, self._seed.rng("buffer"))
            if any(np.shares_memory(*pair) for pair in leaves) and not _same(before, other):
                raise NonconformingError(
                    f"{self._name}.{method} overwrites in place an array that it returned before. "
                    "Return a new array each time."
                )
        for t in (*self._dates, self._simulator.horizon):
            for method, value in self._simulator.valuations(t).items():
                state = states.copy(self._path[t])
                first = np.array(value(state))
                if not _same(state, self._path[t]):
                    raise NonconformingError(
                        f"{self._name}.{method} changes the state in place, which only `advance` "
                        "may do. Work on a copy: write `x = x - 1`, not `x -= 1`."
                    )
                if not evidence.same(first, value(state)):
                    raise NonconformingError(
                        f"{self._name}.{method} gave two results for one state: its randomness "
                        "bypasses the generator. Draw in `advance`, and keep the draw in the state."
                    )

    def rows_are_valued_alone(self) -> None:
        for t in (*self._dates, self._simulator.horizon):
            state = self._path[t]
            for method, value in self._simulator.valuations(t).items():
                singly = [
                    value(states.take(state, np.array([i]))) for i in range(states.count(state))
                ]
                if not evidence.same(value(states.copy(state)), np.concatenate(singly)):
                    raise NonconformingError(
                        f"{self._name}.{method} makes the paths of a batch depend on each other. "
                        "Reduce along a path's own numbers: `state.max(axis=1)`, not `state.max()`."
                    )

    def paths_are_independent(self) -> None:
        for method, t, draw in self._draws():
            rng = self._seed.rng("batches", t)
            size = self._sample // _BATCHES
            drawn = states.concatenate([states.copy(draw(size, rng)) for _ in range(_BATCHES)])
            if evidence.batches_are_dependent(self._summary(t, drawn).reshape(_BATCHES, size, -1)):
                raise NonconformingError(
                    f"In {self._name}.{method}, the paths of a batch share a draw, or their draws "
                    "depend on each other. Draw for each path, as in rng.normal(size=len(state)), "
                    "and do not centre or mirror draws: stopenv reduces their variance itself."
                )

    def laws_agree(self) -> None:
        """A step must have one law in a batch, among other states, alone, and in inner samples."""
        n, process = self._sample // 2, self._simulator
        for method, t, draw in self._draws():
            rng = self._seed.rng("laws", t)
            usual = self._summary(t, draw(n, rng))
            generator = draw(
                n,
                InnerGenerator(
                    rng,
                    n // _TRIAL_INNER,
                    _TRIAL_INNER,
                    process.column_major,
                    process.regular_draws,
                ),
            )
            rivals = {
                "indexes a random array by path along an axis other than the first": generator
            }
            if t:
                # Every other row is one of the other paths; only the rows between are compared.
                other = states.count(self._path[0]) - 1
                mixed = states.take(self._path[t - 1], np.tile([0, other], n))
                mixed = states.take(process.advance(t - 1, mixed, rng), slice(0, None, 2))
                rivals["makes the paths of a batch depend on each other"] = mixed
            if self._thorough and t in (0, 1, process.horizon):
                singly = [draw(1, rng) for _ in range(min(n, _MOST_SINGLES))]
                rivals["depends on the size of the batch"] = states.concatenate(singly)
            if lists_transitions(self._problem):
                listed = (
                    picked(*process.outcomes(t, self._parents(t - 1, n)), rng)
                    if t
                    else FiniteProblem.initial(self._problem, n, rng)  # type: ignore[arg-type]
                )
                rivals["disagrees with the listed transitions"] = listed
            for fault, rival in rivals.items():
                if evidence.laws_differ(usual, self._summary(t, rival)):
                    raise NonconformingError(
                        f"{self._name}.{method} {fault}, so the law of inner samples differs from "
                        "that of real steps. Compute row i from row i of the state and the draws."
                    )

    def the_future_is_not_in_the_state(self) -> None:
        process, rng = self._simulator, self._seed.rng("replay")
        start, untouched = self._path[0], rng.bit_generator.state
        seeds: Any = rng.bit_generator.seed_seq
        for _ in process.walk(0, start, rng):
            if rng.bit_generator.state != untouched or seeds.n_children_spawned:
                return
        path = process.path(_FUTURE_PATHS, rng)
        drawn = evidence.varies(states.flatten(path[0])).sum()
        *_, last = process.stakes_along(enumerate(path))
        shown = process.observation(0, path[0])
        hidden = drawn > evidence.varies(shown[:, 2:]).sum() and evidence.common(last)
        # A stored future has a number for each date, which the first step only keeps or shifts.
        first, second = (
            states.flatten(state) for state in (path[0], path[min(1, process.horizon)])
        )
        kept = np.isin(first[0, evidence.varies(first)], second[0]).sum()
        if (drawn > 2 and 2 <= process.horizon <= min(drawn, kept + 1)) or (
            hidden and evidence.unexplained(shown, last[:, None])[0] > _UNEXPLAINED
        ):
            raise NonconformingError(
                f"{self._name}.advance draws nothing, while `initial` draws what looks like the "
                "whole future, so copies would replay the real future. Draw each number in "
                "`advance`, at the date when it becomes known."
            )

    def dates_are_alike(self) -> None:
        """With no horizon, no method may depend on the date."""
        process = Simulator(self._problem).windowed(max(_LATE_DATES) + 1)
        state = states.concatenate(self._path[:: len(self._path) // 4])

        def results(t: int) -> dict[str, list[Array]]:
            following = process.advance(t, state, self._seed.rng("dates"))
            return {"advance": states.leaves(following)} | process.readings(t, state)

        first = results(0)
        for t in (*range(1, _ALIKE_DATES), *_LATE_DATES):
            for method, found in results(t).items():
                if not all(map(evidence.same, found, first[method])):
                    raise NonconformingError(
                        f"{self._name}.{method} depends on `t`: it gave other results at date {t} "
                        "than at date 0. With no horizon all dates must be alike, so keep any age "
                        "or season in the state."
                    )

    def _draws(self) -> list[tuple[str, int, Draw]]:
        """Ways to draw `n` states of one law, with the method used and the states' date."""

        def step(t: int, n: int, rng: np.random.Generator) -> State:
            return self._simulator.consume(t, self._parents(t, n), rng)

        steps = [("advance", t + 1, partial(step, t)) for t in self._dates]
        return [("initial", 0, self._simulator.initial), *steps]

    def _parents(self, t: int, n: int) -> State:
        """`n` copies of the first checked path's state at date `t`."""
        if (t, n) not in self._tiled:
            one = states.take(self._path[t], slice(1))
            self._tiled = {(t, n): states.tile(one, n, self._simulator.column_major)}
        return states.copy(self._tiled[t, n])

    def _summary(self, t: int, state: State) -> Array:
        """The reward and a few observed columns, by which two samples of states are compared."""
        observation = self._simulator.observation(t, states.copy(state))[:, 1:]
        return observation[:, :: -(-observation.shape[1] // _COLUMNS)]


def _same(one: State, other: State) -> bool:
    return all(map(evidence.same, states.leaves(one), states.leaves(other)))
