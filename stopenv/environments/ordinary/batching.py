"""An ordinary env as a batched problem."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any, NamedTuple, Self

import numpy as np

from stopenv.core.budget import effort
from stopenv.core.budget.pace import Pace
from stopenv.core.process import UpperKind, Workload
from stopenv.environments.ordinary.costs import FoundCosts, find_costs
from stopenv.environments.ordinary.driver import Driver, Row
from stopenv.environments.ordinary.process import SECONDS_PER_DECISION, EnvProcess
from stopenv.environments.ordinary.sources import Copies, Source
from stopenv.problems.episodic import ENDED, PAID, EpisodicProblem
from stopenv.problems.problem import Traits
from stopenv.problems.timings import carry
from stopenv.runtime.seeds import Seed
from stopenv.runtime.serialisation import Travels
from stopenv.runtime.states import Array
from stopenv.sampling.inner import InnerGenerator
from stopenv.sampling.rows import QUASI_RANDOM_DRAWS, RowGenerator

# The overhead of a call, relative to one of numpy code. Each call must first save the global
# generators.
_CALL_COST = 25 / 3
_SHARE = 0.6  # the fit's share of the time; the rest learns a summary and plays real episodes
_COUNTED_DATES = 64  # the most dates on which the draws of a step are counted


@dataclass(slots=True, eq=False)
class Place(Travels):
    """One episode at one date. Its payoffs are computed when they are first asked for."""

    handle: Any  # what the source needs to go on; None once the episode has ended
    row: Row
    seed: int
    payoffs: list[float] | None = None

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def travelling(self) -> tuple[Any, ...]:
        return Place, (None, self.row, self.seed, self.payoffs)


class Episodes(NamedTuple):
    """The state of a batch: a `Place` for each path, and their rows as an array."""

    places: Array
    seen: Array


class OrdinaryProblem(EpisodicProblem):
    """An env as a problem. The payoff of a stop is the rewards so far plus the stop's own."""

    averaged_range = 0.0  # see `RealEpisodes`
    needs_the_env = True  # whether a planner must copy the env in play to get a state

    def __init__(self, driver: Driver, source: Source, upper_kind: UpperKind, pace: Pace) -> None:
        self.driver, self.source, self.upper_kind = driver, source, upper_kind
        self.traits, self.coordinate_names = Traits(name=driver.name), driver.names
        self.notes = []
        if driver.repeats_stops and upper_kind is not None:
            self.upper_only_for = (
                f"policies that take action {driver.proceed!r} until they stop, and then repeat "
                "that stop until the episode ends"
            )
        self.faults: list[str] = []  # the reasons why its bound is not "observed"
        self.warnings: list[str] = []  # the warnings that every run gives
        self.reward_is_settled = False  # whether what has been observed determines the reward
        self.runs_out = False  # whether continuing at the horizon ends the episode
        self.draws = QUASI_RANDOM_DRAWS  # how many of each step's draws are quasi-random
        self.trials = 1  # how many trials of a stop are averaged for its payoff
        self.pace = pace
        carry(self, pace)
        self._costs: dict[int, FoundCosts] = {}  # by horizon

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    @property
    def horizon(self) -> int:  # type: ignore[override]
        return self.source.horizon

    def initial(self, n: int, rng: np.random.Generator) -> Episodes:
        seed, rows = peek(rng), RowGenerator(rng, n)
        with self.source.session(seed):
            started = [self.source.start(rows.at(i)) for i in range(n)]
        return gather([Place(handle, row, seed) for handle, row in started])

    def advance(self, t: int, state: Episodes, rng: np.random.Generator) -> Episodes:
        seed, rows = peek(rng), RowGenerator(rng, len(state.places), self.draws)
        running = np.flatnonzero(state.seen[:, ENDED] == 0)
        if not len(running):
            return state
        advance, at, places = self.source.advance, rows.at, state.places[running].tolist()
        with self.source.session(seed):
            for k, i in enumerate(running.tolist()):
                handle, row = advance(places[k].handle, places[k].row, at(i))
                places[k] = Place(None if row[ENDED] else handle, row, seed)
        rows.finish()
        state.places[running] = np.fromiter(places, object, len(places))
        numbers = chain.from_iterable([place.row for place in places])
        state.seen[running] = np.fromiter(numbers, float).reshape(len(places), -1)
        return state

    def observe(self, t: int, state: Episodes) -> Array:
        return state.seen

    def payoffs(self, t: int, state: Episodes) -> Array:
        running = state.seen[:, ENDED] == 0
        places, stops = state.places[running], self.driver.stops
        if unknown := [place for place in places if place.payoffs is None]:
            paid = np.transpose([self._mean_pay(unknown, action) for action in stops])
            for place, payoffs in zip(unknown, paid.tolist(), strict=True):
                place.payoffs = payoffs
        result = np.repeat(state.seen[:, PAID, None], len(stops), axis=1)
        result[running] += np.reshape([place.payoffs for place in places], (-1, len(stops)))
        return result

    def state_of(self, env: Any, seen: Array) -> Episodes:
        if not self.needs_the_env:  # `concealed` then makes the state
            return gather([Place(None, seen[0].tolist(), 0)])
        assert isinstance(self.source, Copies)
        twin = self.source.copier(self.driver.env if env is None else env, np.random.default_rng(0))
        self.source.outside.attach(twin)
        return gather([Place(twin, seen[0].tolist(), 0)])

    def concealed(self, t: int, state: Any, before: Any, seed: Seed) -> Any:
        """See `Process.concealed`."""
        return state

    def exact_memory(self) -> Any:
        """See `Simulator.exact_memory`."""
        return None

    @property
    def workload(self) -> Workload:
        return Workload(
            loops=True,
            is_python=True,
            uses_threads=False,
            is_portable=self.is_portable,
            states_travel=False,
            call_cost=_CALL_COST,
            share=_SHARE,
            entries_held=self.entries_held,
        )

    def running_out(self, state: Episodes) -> Array:
        """Return the total reward of continuing at the horizon, where that ends the episode."""
        return state.seen[:, PAID] + self._mean_pay(state.places, self.driver.proceed)

    def examples(self, n: int, rng: np.random.Generator) -> tuple[Array, Array] | None:
        """Return the rows and payoffs of `n` real episodes, or None if there are copies or replays.

        An episode shows the payoff of only one stop, so each takes a random one. The shapes are
        (dates, n, d) and (dates, n, stops), with NaN for what is unknown.
        """
        if self.upper_kind is not None:
            return None
        driver, shape = self.driver, (self.horizon + 1, n)
        seen = np.full((*shape, (driver.width or 0) + 2), np.nan)
        payoffs = np.full((*shape, len(driver.stops)), np.nan)
        choices = rng.integers((self.horizon + 1, len(driver.stops)), size=(n, 2)).tolist()
        with driver.real(peek(rng)) as restart:
            for i, (waits, way) in enumerate(choices):
                episode = driver.play(driver.env, restart(None), waits, way)
                seen[: len(episode.rows), i] = episode.rows
                payoffs[len(episode.rows) - 1, i, way] = episode.total
        return seen, payoffs

    def costs(self) -> tuple[float, float]:
        return self._with_payoffs(*self._found_costs().counted)

    def timed_costs(self) -> tuple[float, float]:
        return self._with_payoffs(*self._found_costs().timed)

    def _found_costs(self) -> FoundCosts:
        if self.horizon not in self._costs:
            self._costs[self.horizon] = find_costs(self.source, self.pace)
        return self._costs[self.horizon]

    def _with_payoffs(self, step: float, stops: float) -> tuple[float, float]:
        if self.upper_kind is None:  # real episodes do the scoring, and stop halfway on average
            return step, SECONDS_PER_DECISION / 2
        return step, stops * self.trials

    def examination_costs(self) -> tuple[float, float]:
        """Return the costs that size the checks. If the clock sets them, later results say so."""
        process = EnvProcess(self)
        process.pace = self.pace
        return effort.costs(process)

    def count_draws(self, episodes: int) -> None:
        """Set the number of quasi-random draws to the most that any step of some episodes takes.

        Any further draws are plain Monte Carlo, which is just as valid.
        """
        rng, most = np.random.default_rng(0), 1
        state = self.initial(episodes, rng)
        with self.source.session(0):
            for place in state.places:
                handle, row = place.handle, place.row
                rows = RowGenerator(rng, _COUNTED_DATES)
                for t in range(min(self.horizon, _COUNTED_DATES)):
                    if not row[ENDED]:
                        handle, row = self.source.advance(handle, row, rows.at(t))
                        most = max(most, QUASI_RANDOM_DRAWS - rows.left)
        self.draws = most

    def late_warnings(self) -> list[str]:
        """The problem's `warnings`, and any that only the end of a run can show."""
        return self.warnings + [
            f"DO NOT TRUST THIS RESULT. To save time, stopenv's copies of {self.driver.name} "
            f"shared the attribute `{name}`, which looked constant. It changed during the run, so "
            "episodes may have affected each other. Give the env a method "
            "clone_and_continue(n, seed) that returns n independent copies of it."
            for name in self.source.changed()
        ]

    def env_spec(self) -> dict[str, Any]:
        driver = self.driver
        return {
            "layout": driver.layout,
            "proceed": driver.proceed,
            "stops": driver.stops,
            "action_type": driver.action_type,
            "insists": driver.repeats_stops,
            "runs_out": self.runs_out,
        }

    def _mean_pay(self, places: Sequence[Place] | Array, action: Any) -> Array:
        n = len(places)
        if not n:
            return np.empty(0)
        rng = np.random.default_rng([places[0].seed, 1])
        seed = peek(rng)
        rows = RowGenerator(InnerGenerator(rng, n, self.trials), n * self.trials)
        with self.source.session(seed):
            paid = [
                self.source.pay(places[i % n].handle, action, rows.at(i))
                for i in range(n * self.trials)
            ]
        return np.reshape(paid, (self.trials, n)).mean(axis=0)


def peek(rng: np.random.Generator) -> int:
    """Return a seed for the generators that copies share, without advancing `rng`."""
    bits = rng.bit_generator
    state = bits.state
    seed = int(bits.random_raw())
    bits.state = state
    return seed


def gather(places: list[Place]) -> Episodes:
    column = np.empty(len(places), object)
    column[:] = places
    return Episodes(column, np.array([place.row for place in places]))
