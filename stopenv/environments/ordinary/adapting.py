"""Examining an ordinary env, to make it a problem with the tightest bound that is valid for it."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from stopenv.core.budget.pace import Pace
from stopenv.core.budget.time_limit import HINDSIGHT_RUN
from stopenv.environments.ordinary import fidelity, logs
from stopenv.environments.ordinary.affording import affordable_kind, attempt
from stopenv.environments.ordinary.batching import OrdinaryProblem
from stopenv.environments.ordinary.conditioning import conditioned
from stopenv.environments.ordinary.copying import Copier
from stopenv.environments.ordinary.driver import Driver, Env
from stopenv.environments.ordinary.findings import (
    KEEP_A_BELIEF,
    SET_HORIZON,
    TIME_IS_SHORT,
    Examined,
    Finding,
    capital,
    described,
)
from stopenv.environments.ordinary.hidden_state import HiddenStateProbe
from stopenv.environments.ordinary.horizon import (
    LONGEST,
    about_a_moved_horizon,
    choose_horizon,
    cut_horizon,
    least_seconds,
)
from stopenv.environments.ordinary.source_choice import by_copies, by_replays, is_replayable
from stopenv.environments.ordinary.sources import Copies
from stopenv.environments.ordinary.span import Span, find_span
from stopenv.environments.ordinary.survey import FEWEST_EPISODES, Ending, Survey
from stopenv.runtime.seeds import Seed

_WARMING_STEPS = 10_000  # the most steps that are played to settle a wrapper's running statistics
_COPY_TRIALS = (4, 12)  # the fewest and the most episodes on which copies are checked
# How many trials a random reward for stopping is averaged over, with a loose and a tight bound.
_LOOSE_STOP_TRIALS, _TIGHT_STOP_TRIALS = 2, 8
# The least time that the check of copies and the probe for hidden state take, in real episodes.
_COPY_EPISODES, _PROBE_EPISODES = 80, 30


class HorizonRule(NamedTuple):
    """How an env's horizon is found."""

    # Finds the span from real episodes and any given horizon.
    span: Callable[[Survey, int | None], Span]
    # Sets the horizon if the span leaves it open.
    choose: Callable[[OrdinaryProblem, int, Seed], str]
    longest_by_table: int  # the latest date to which an exact table may then extend it


def adapt(
    env: Env, horizon: int | None, continue_action: Any, seed: Seed, pace: Pace | None = None
) -> OrdinaryProblem:
    """Return the problem of `env`. A time limit in `pace` may skip checks and loosen the bound."""
    rule = HorizonRule(find_span, choose_horizon, LONGEST)
    return examine(Driver(env), horizon, continue_action, seed, pace or Pace(), rule)


def examine(
    driver: Driver,
    horizon: int | None,
    continue_action: Any,
    seed: Seed,
    pace: Pace,
    rule: HorizonRule,
) -> OrdinaryProblem:
    """Return the problem whose episodes `driver` plays.

    It surveys real episodes, chooses between copies and replays, probes for hidden state, sets the
    horizon, and then looks for a tighter bound.
    """
    env = driver.env
    copier, limit = Copier(driver), pace.limit
    with driver.real(0) as restart:
        survey = Survey(driver, restart, limit)
        survey.find_actions(continue_action)
        survey.find_cost(pace)
        copier.share(env)
        span = rule.span(survey, horizon)
        reach = survey.within_reach(span.horizon)
        _keep_constants(survey, copier, reach)
        before = driver.streams.marks()
        sizes = logs.lengths(env)
        real = survey.episodes(reach)
        grown = [at for at, n in logs.lengths(env).items() if n >= sizes.get(at, n) + len(real) / 4]
        after = driver.streams.marks()
        drawn = [name for name, mark in before.items() if mark != after[name]]
        notes = _about_actions(survey, driver, reach, continue_action is not None)
        driver.repeats_stops |= (
            len(real) < FEWEST_EPISODES
        )  # so few may have missed an ignored stop
        notes += _warm_statistics(survey, driver, reach)
        alike = survey.count_if_all_the_same(real, reach)
        ending = None if span.most else survey.ending_at(span.horizon)
        replayable = is_replayable(survey, driver, span.horizon, limit)
        trials = survey.affordable(2 * span.horizon, *_COPY_TRIALS)
    copier.unshare_changed()

    # Copies are checked only if there is time to use them.
    work = partial(by_copies, driver, copier, span.horizon, real[::2], grown, trials, seed, pace)
    episode = driver.times.episode_seconds(span.horizon)
    is_of_use = limit.has_room_for(HINDSIGHT_RUN.seconds(span.horizon, episode, episode))
    seconds = _COPY_EPISODES * episode if is_of_use else math.inf
    copied = attempt(driver, limit, "the check of copies", seconds, work)
    problem, findings = copied or (None, [TIME_IS_SHORT])
    if problem is None:
        problem, findings = by_replays(driver, span.horizon, replayable, findings, pace)
    else:
        findings = _probed(problem, seed)

    problem.warnings += survey.warnings
    problem.runs_out = bool(ending and ending.always_ends)
    if drawn:
        names = " and ".join(f"`{name}`" for name in drawn)
        notes.append(
            f"{driver.name} draws random numbers from {names}, which stopenv seeds for its own "
            "runs and restores afterwards."
        )
    of_horizon = _with_horizon(problem, span, ending, bool(replayable), seed, rule)
    longest = min(span.most or 0, rule.longest_by_table)
    tight, findings = _tightened(problem, findings, longest, seed)
    notes += of_horizon if tight.horizon == problem.horizon else [about_a_moved_horizon(tight)]
    if alike and tight is problem:  # a tighter method has seen the env draw at random
        same = partial(_all_the_same, problem, findings, alike)
        findings = attempt(driver, limit, "the check that episodes differ", 0, same) or findings
    problem = tight
    problem.faults, summary = described(problem.upper_kind, findings)
    problem.notes = [*problem.notes, *notes] if not findings else [*summary, *notes, *problem.notes]
    return problem


def _probed(problem: OrdinaryProblem, seed: Seed) -> list[Finding]:
    """Return the findings of the probe for hidden state. With no time for it, assume some."""
    driver, work = problem.driver, partial(_classify, problem, seed)
    seconds = _PROBE_EPISODES * driver.times.episode_seconds(problem.horizon)
    findings = attempt(driver, problem.pace.limit, "the probe for hidden causes", seconds, work)
    if findings is None:
        problem.upper_kind = "informed"
        return [TIME_IS_SHORT]
    return findings


def _with_horizon(
    problem: OrdinaryProblem,
    span: Span,
    ending: Ending | None,
    replayable: bool,
    seed: Seed,
    rule: HorizonRule,
) -> list[str]:
    """Set the horizon if it is still to be chosen, and return any note about it."""
    driver, limit = problem.driver, problem.pace.limit
    if span.most:
        work = partial(rule.choose, problem, span.most, seed.child("horizon"))
        seconds = least_seconds(problem, span.most)
        note = attempt(driver, limit, "the choice of the horizon", seconds, work)
        return [note or cut_horizon(problem, span.usual)]
    if span.note:
        return [span.note]
    if ending and ending.always_ends and not (ending.pays_more and replayable):
        return []
    return [
        f"The policy must stop at date {span.horizon}, "
        f"{'though' if ending else 'whether or not'} {driver.name} could go on. "
        f"The results are for that horizon. {SET_HORIZON}"
    ]


def _tightened(
    problem: OrdinaryProblem, findings: list[Finding], longest: int, seed: Seed
) -> Examined:
    """Return what `conditioned` gives, if there is time both to find it and to use it."""
    limit, name = problem.pace.limit, "the search for a tighter bound"
    is_final = problem.reward_is_settled or not problem.upper_kind or TIME_IS_SHORT in findings
    if limit and is_final:  # the result must not blame the limit for a search with nothing to find
        return problem, findings

    def tighten() -> Examined:
        other, left = conditioned(problem, findings, longest, seed.child("conditioning"))
        if other is problem or affordable_kind(other, limit) == other.upper_kind:
            return other, left
        limit.cut_short(name)
        return problem, findings

    return attempt(problem.driver, limit, name, 0, tighten) or (problem, findings)


def _keep_constants(survey: Survey, copier: Copier, horizon: int) -> None:
    """Stop sharing attributes that change in mid-episode, though they may not between episodes."""
    if copier.constants:
        survey.wait(None, horizon // 2)
        copier.unshare_changed()


def _about_actions(survey: Survey, driver: Driver, horizon: int, named: bool) -> list[str]:
    """Settle whether stops are repeated, and return notes. It refuses a control problem."""
    notes = []
    if (driver.proceed, driver.stops) != (0, [1]):
        ways = ", ".join(map(repr, driver.stops))
        stops = f"action {ways} stops"
        if driver.stops[1:]:
            stops = f"actions {ways} stop. The policy chooses among the ways to stop"
        notes.append(f"Action {driver.proceed!r} continues, and {stops}.")
    driver.repeats_stops = named or bool(driver.ignored)
    if driver.ignored:
        notes.append(
            "A stop action does not always end the episode, so the policy repeats it until it does."
        )
        if not survey.ignored_stops_continue(horizon):
            if not named:
                ignored = [driver.actions[i] for i in sorted(driver.ignored)]
                raise driver.control_problem(
                    [driver.proceed, *ignored], survey.stops_linger(horizon)
                )
            survey.warnings.append(
                "The upper bound holds only for policies that repeat a stop until the episode "
                "ends. If other actions still matter after a stop, other policies may earn more."
            )
    return notes


def _warm_statistics(survey: Survey, driver: Driver, horizon: int) -> list[str]:
    """Play episodes so that normalising wrappers settle, and return a note for each."""
    keepers = fidelity.statistics_keepers(driver)
    if keepers:
        survey.episodes(horizon, most=_WARMING_STEPS // (horizon + 1))
    return [
        f"{type(keeper).__name__} keeps running statistics, and the policy is fitted to their "
        "current values. Set its update_running_mean to False to freeze them before you use the "
        "policy."
        for keeper in keepers
    ]


def _classify(problem: OrdinaryProblem, seed: Seed) -> list[Finding]:
    """Probe copies for hidden state, set the problem's kind of bound, and return the findings."""
    assert isinstance(problem.source, Copies)
    name, probe = problem.driver.name, HiddenStateProbe(problem, seed)
    hidden, random_stop = probe.hidden_attributes(), probe.stopping_is_random()
    named = " and ".join(f"`{attribute}`" for attribute in hidden)
    findings = []
    if probe.future_is_fixed() and (problem.source.played_out or probe.future_is_unforeseen()):
        problem.upper_kind = "hindsight"
        cause = f"{name} fixes its future at `reset`" + (f", in {named}" if hidden else "")
        remedy = "draw each random number in the `step` that reveals it"
        if problem.source.copier.clones_itself:
            cause = f"the clones of {name} replay the real future"
            remedy = "make the `seed` of clone_and_continue give each clone new random draws"
        elif problem.source.played_out:
            cause += (
                ", from recorded data (training and scoring share that data, so the policy's "
                "value may be optimistic)"
            )
        findings = [Finding(cause, remedy)]
    elif hidden:
        problem.upper_kind = "informed"
        findings = [Finding(f"{name} hides {named} from its observations", KEEP_A_BELIEF)]
    problem.reward_is_settled = not findings and not random_stop
    if random_stop:
        problem.trials = _LOOSE_STOP_TRIALS if findings else _TIGHT_STOP_TRIALS
    return findings


def _all_the_same(problem: OrdinaryProblem, findings: list[Finding], count: int) -> list[Finding]:
    """Add a finding and a warning for an env whose real episodes were all the same.

    Nothing is added if the env does draw random numbers, since its events may merely be rare.
    """
    source = problem.source
    if isinstance(source, Copies) and not HiddenStateProbe(problem, Seed(0)).future_is_fixed():
        return findings
    cause = f"all {count:,} real episodes of {problem.driver.name} were the same"
    problem.warnings.append(
        f"{capital(cause)}. The policy has memorised that one episode, so its value says nothing "
        "about any other. Make `reset` choose a random start."
    )
    if problem.upper_kind is not None:
        problem.upper_kind = "hindsight"
    return [Finding(cause, "make `reset` choose a random start"), *findings]
