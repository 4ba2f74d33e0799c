"""A log of recorded episodes as a process. It has a fixed set of paths, and no inner samples."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from stopenv.core.process import Baseline, Costs, Workload
from stopenv.errors import StopEnvError, unknown
from stopenv.problems import censoring
from stopenv.problems.baselines import baselines
from stopenv.problems.measures import measure_of_seen
from stopenv.problems.problem import Problem
from stopenv.problems.replayed import (
    Replayed,
    ages_at,
    allows_stop,
    column_names,
    last_dates,
    resplit,
    rows_at,
)
from stopenv.problems.several import restated
from stopenv.problems.simulator import Simulator
from stopenv.runtime.states import Array, State

_SECONDS_PER_ROW, _SECONDS_PER_NUMBER = 5e-8, 1e-8  # the nominal cost of looking one up


class LogProcess(Simulator, adapts=Replayed):
    """The adapter of a log. A state is the number of an episode."""

    problem: Replayed
    is_examined = True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        log, self.upper_kind = self.problem, "hindsight"
        episodes = len(log.trained), len(log.scored)
        self.workload = Workload(True, is_portable=False, episodes=episodes, overlap=log.overlap)
        self.reward_name = (log.layout or {}).get("reward", "reward")
        self.restricts, self.optional_columns = log.open_rows is not None, int(log.shows_age)
        if log.censored is not None:
            self.workload = replace(self.workload, is_one_sample=True)

    def folds(self) -> list[tuple[Problem, Array]]:
        return [(restated(self.stated, fold), fold.scored) for fold in self.problem.folds]

    def allowed(self, t: int, state: State) -> Array:
        is_open = allows_stop(self.problem, t, state) | (last_dates(self.problem, state) <= t)
        return (is_open | (t == self.horizon)) & (t >= self.first_stop)

    def durations(self, t: int, state: State) -> Array:
        return ages_at(self.problem, t + 1, state) - ages_at(self.problem, t, state)

    def completed(self, start: State, dates: Array | None, samples: Array) -> Array:
        log = self.problem
        if log.censored is None:
            return samples
        dates = last_dates(log, start) if dates is None else dates
        return censoring.completed(samples, ages_at(log, dates, start), dates >= log.lengths[start])

    def training_starts(self, n: int, rng: np.random.Generator) -> Array:
        return self.problem.sample(n, rng)

    def evaluation_starts(self, paths: range) -> Array:
        return self.problem.scored[paths]

    def has_ended(self, t: int, state: State) -> Array:
        return self.problem.has_ended(t, state)

    def must_stop(self, t: int, state: State) -> Array:
        return self.has_ended(t, state)

    def measure(self, source: Callable[[int, State], Any] | str) -> Callable[[int, State], Any]:
        """For a log, `source` may also name an unobserved column, `failed` or `life_left`."""
        log = self.problem
        if not isinstance(source, str) or source in column_names(log):
            return measure_of_seen(self, source)
        if source in log.unobserved:
            return lambda t, state: log.unobserved[source][rows_at(log, t, state)]
        is_censored = np.zeros(len(log.lengths), bool) if log.censored is None else log.censored
        if source == "failed":
            return lambda t, state: (log.lengths[state] <= t + 1) & ~is_censored[state]
        if source == "life_left":
            if log.censored is not None:
                raise StopEnvError(
                    "The measure 'life_left' is unknown for censored episodes, and this log has "
                    "some. Leave it out of the measures."
                )
            return lambda t, state: ages_at(log, self.horizon, state) - ages_at(log, t, state)
        names = [*column_names(log), *log.unobserved, "failed", "life_left"]
        raise unknown(f"column of {self.name} to measure", source, names)

    def running(self, observations: Array, allowed: Array) -> Array:
        """Where each episode still runs. Observations do not show its end, but `allowed` does."""
        if self.rights.several:
            return np.ones(allowed.shape, bool)
        return np.vstack([allowed[:-1], allowed[max(len(allowed) - 2, 0)]])

    def counted_costs(self) -> Costs:
        return _SECONDS_PER_ROW + _SECONDS_PER_NUMBER * self.width, 0.0

    def timed_costs(self, counted: Costs) -> Costs:
        return counted

    def require_look_ahead(self, what: str) -> None:
        raise StopEnvError(
            f"{what} looks ahead from the state, but a recorded episode has only the one "
            "future. Use a method that does not look ahead, such as expansion or lsm."
        )

    def provenance(self) -> dict[str, Any]:
        return {"layout": self.problem.layout, "sketch": self.problem.sketch}

    def admit(self, agent: str, sketch: list[str], stops: list[Any] | None) -> None:
        if sketch and self.problem.marks(self.problem.scored) & {*sketch}:
            raise StopEnvError(
                f"{agent} has learned from episodes that {self.name} holds out for scoring. Hold "
                "out only later ones, or fit it again."
            )
        super().admit(agent, sketch, stops)

    def for_several_stops(self, at_least: int) -> Problem:
        """The log itself, or if episodes end early, a copy in which rights lapse with them."""
        if self.problem.censored is not None:
            raise StopEnvError(
                "Censored episodes cannot be scored with several stops. Leave out rights, so that "
                "each episode has one stop."
            )
        if self.problem.lengths.min() > self.horizon:
            return self.problem
        if at_least:
            raise StopEnvError(
                "at_least cannot be met where episodes differ in length, since an episode may end "
                "before its rights are used. Leave at_least out, or use episodes of one length."
            )
        lapsing = copy.copy(self.problem)
        lapsing.lapses = True
        lapsing.folds = [resplit(lapsing, fold.trained, fold.scored) for fold in lapsing.folds]
        for fold in lapsing.folds:
            fold.folds = ()
        return lapsing

    def findings(self) -> tuple[list[str], list[str]]:
        return self.problem.warnings, self.problem.notes

    def notes(self) -> list[str]:
        log = self.problem
        column = (log.layout or {}).get("date")
        unit = {"row": "row", "age in days": "day"}.get(log.unit, f"unit of {column!r}")
        rate = [f"Values are per {unit}."] * bool(self.prices.renews and column)
        return [*rate, *log.notes, *self.rights.notes()]

    def warnings(self, has_rare_events: bool) -> list[str]:
        return self.problem.warnings

    def baselines(self) -> dict[str, Baseline]:
        log = self.problem
        if not self.rights.several:
            found = baselines(log, self.prices.renews)
            return {name: Baseline(rule, dates[None]) for name, (rule, dates) in found.items()}
        own = [fold.fixed_dates(self.rights) for fold in (log, *log.folds)]
        dates = np.full((self.rights.levels, len(log.lengths)), self.horizon + 1)
        for fold, schedule in zip((log, *log.folds), own, strict=True):
            dates[:, fold.scored] = self.horizon + 1
            dates[: len(schedule), fold.scored] = np.array(schedule, int)[:, None]
        return {"fixed_date": Baseline({"dates": own[0], "age": None, "unit": log.unit}, dates)}
