"""Examining an ordinary env, to make it one cycle of a renewal."""

from dataclasses import replace
from functools import partial
from typing import Any

from stopenv.core.budget.pace import Pace
from stopenv.environments.ordinary import env_clock
from stopenv.environments.ordinary.adapting import HorizonRule, examine
from stopenv.environments.ordinary.batching import OrdinaryProblem
from stopenv.environments.ordinary.cycle_driver import CycleDriver
from stopenv.environments.ordinary.cycle_horizon import choose_cycle_horizon
from stopenv.environments.ordinary.driver import Driver, Env
from stopenv.environments.ordinary.findings import SET_CYCLE_HORIZON
from stopenv.environments.ordinary.horizon import LONGEST
from stopenv.environments.ordinary.regeneration import RenewalCheck
from stopenv.environments.ordinary.span import Span, find_span
from stopenv.environments.ordinary.survey import Survey
from stopenv.errors import NonconformingError
from stopenv.runtime import limits
from stopenv.runtime.seeds import Seed

_CANDIDATES = 3  # how many actions are tried as the one that continues
_LEAST_ROOM = 8  # the steps that an episode must be able to last, for its renewals to be checked
# A cycle has a renewal at each end, and keeps clear of the last step, which may pay differently.
_SPARE_STEPS = 3
_CHECKED_DATES = 32  # the horizon for the check of copies, before the real one is chosen
_UNCHECKED = (
    "The time limit left too few episodes to check that an action renews {name}. If it does not, "
    "neither bound holds. Run once with no time limit."
)


def adapt_renewing(
    env: Env, horizon: int | None, continue_action: Any, seed: Seed, pace: Pace | None = None
) -> OrdinaryProblem:
    """Return the problem of one cycle of `env`, whose stops renew it or end its episode."""
    plain, pace = Driver(env_clock.without_time_limits(env)), pace or Pace()
    with plain.real(0) as restart:
        survey = Survey(plain, restart, pace.limit)
        survey.find_actions(continue_action)
        if plain.ignored:  # the episode goes on after some stop
            survey.find_cost(pace)
            room = env_clock.longest_episode(survey)
            warnings = _find_renewals(survey, room, continue_action is not None, seed)
    if not plain.ignored:
        return _of_episodes(env, horizon, seed, pace)
    rule = HorizonRule(partial(_span_of_cycles, room), choose_cycle_horizon, 0)
    driver = CycleDriver(plain, plain.actions[min(plain.ignored)], room)
    problem = examine(driver, horizon, None, seed, pace, rule)
    driver.repeats_stops = problem.runs_out = False
    problem.warnings += warnings
    ways = " or ".join(map(repr, plain.stops))
    problem.notes.append(
        f"Action {ways} renews {plain.name}: no test found that what follows depends on the past. "
        "Every step counts as a date, including the step that renews."
    )
    if plain.env is not env:
        problem.notes.append(
            "stopenv removed the env's TimeLimit wrapper, since a truncation would otherwise count "
            "as a renewal at no cost."
        )
    problem.upper_only_for = _renewing_by(problem.horizon)
    return problem


def _renewing_by(date: int) -> str:
    return f"policies that renew by date {date:,} of each cycle"


def _find_renewals(survey: Survey, room: int, is_named: bool, seed: Seed) -> list[str]:
    """Choose the action that continues, such that all the others renew, or raise if there is none.

    It returns a warning if the time limit left too few episodes for the check.
    """
    driver = survey.driver
    if room < _LEAST_ROOM:
        raise NonconformingError(
            f"No episode of {driver.name} lasted more than {room} steps, which is too few to show "
            f"that an action renews it. Let its episodes last {_LEAST_ROOM} steps or more."
        )
    check, faults = RenewalCheck(survey, room, seed.rng("renewals")), []
    going = [driver.proceed, *(driver.actions[i] for i in sorted(driver.ignored))]
    for proceed in going[:1] if is_named else [a for a in check.by_drift() if a in going]:
        driver.proceed, driver.stops = proceed, [a for a in driver.actions if a != proceed]
        driver.ignored = {driver.actions.index(a) for a in going if a != proceed}
        if not (fault := check.fault()):
            return [] if check.is_thorough else [_UNCHECKED.format(name=driver.name)]
        faults.append((proceed, fault))
        if len(faults) == _CANDIDATES:
            break
    proceed, fault = faults[0]
    other = (
        " If a different action is the one that continues, name it with "
        "stopenv.make(env, renew=True, continue_action=A) or --continue-action A."
    )
    raise NonconformingError(
        f"{driver.name} is not a renewal problem: if action {proceed!r} continues, every other "
        f"action must start a cycle that is independent of the past. {fault}"
        + ("" if is_named else other)
    )


def _span_of_cycles(room: int, survey: Survey, given: int | None) -> Span:
    """Return the span of a cycle. The env's own `horizon` is for whole episodes, so is ignored."""
    most = room - _SPARE_STEPS
    if given is not None and limits.whole("horizon", given, 1, limits.HORIZON) <= most:
        return Span(int(given), f"A renewal is forced at date {given}. {SET_CYCLE_HORIZON}")
    if given is None:
        checked = min(_CHECKED_DATES, most)
        return Span(checked, most=min(most, LONGEST), usual=checked)
    return Span(
        most,
        f"A renewal is forced at date {most}, and not {given}, since no episode of "
        f"{survey.driver.name} was seen to last more than {room:,} steps.",
    )


def _of_episodes(env: Env, horizon: int | None, seed: Seed, pace: Pace) -> OrdinaryProblem:
    """The cycle of an env whose stops end its episodes."""
    forced: list[bool] = []  # whether the horizon is ours, and not the env's or the user's

    def span_of(survey: Survey, given: int | None) -> Span:
        span = find_span(survey, given)
        cut = env_clock.truncation(survey, span.most or span.horizon)
        forced.append(bool(cut or span.most))
        if cut is None:
            return span
        if span.most:
            return replace(span, horizon=min(span.horizon, cut - 1), most=cut - 1)
        return Span(
            cut - 1,
            f"A renewal is forced at date {cut - 1}, since the next step truncates the episode, "
            "which would otherwise count as a renewal at no cost.",
        )

    rule = HorizonRule(span_of, choose_cycle_horizon, 0)
    problem = examine(Driver(env), horizon, None, seed, pace, rule)
    problem.runs_out = problem.runs_out and not any(forced)
    if any(forced):
        problem.upper_only_for = _renewing_by(problem.horizon)
    return problem
