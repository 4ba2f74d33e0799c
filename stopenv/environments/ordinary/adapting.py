"""From an env as it is found to a problem, with the best bound that is valid for it."""

from typing import Any

from stopenv.core.budget.pace import Pace
from stopenv.environments import wrappers
from stopenv.environments.ordinary import fidelity, logs
from stopenv.environments.ordinary.batching import OrdinaryProblem
from stopenv.environments.ordinary.conditioning import conditioned
from stopenv.environments.ordinary.copying import Copier
from stopenv.environments.ordinary.driver import Driver, Env, Episode
from stopenv.environments.ordinary.findings import Finding
from stopenv.environments.ordinary.hidden_state import HiddenStateProbe
from stopenv.environments.ordinary.horizon import choose_horizon
from stopenv.environments.ordinary.sources import Copies, Replays
from stopenv.environments.ordinary.stand_ins import outside_work
from stopenv.environments.ordinary.survey import Survey
from stopenv.errors import NonconformingError
from stopenv.runtime.seeds import Seed

_WARMING_STEPS = 10_000  # the most steps that are played to settle a wrapper's running statistics
_PROTOCOL = "or give it a method clone_and_continue(n, seed)"
_CARRIES = "depends on when the one before it was stopped"
_COSTS = {
    "informed": "The upper bound is for someone who knows what is hidden, so it may lie far above "
    "the optimum",
    "hindsight": "The upper bound is for someone who sees the whole episode in advance, so it may "
    "lie far above the optimum",
    None: "There is no upper bound",
}
_COPY_TRIALS = (4, 12)  # the fewest and the most episodes on which copies are checked
# The draws over which a random stop's payoff is averaged, if the bound is loose and if it is tight.
_LOOSE_STOP_TRIALS, _TIGHT_STOP_TRIALS = 2, 8


def adapt(
    env: Env, horizon: int | None, continue_action: Any, seed: Seed, pace: Pace | None = None
) -> OrdinaryProblem:
    driver, pace = Driver(env), pace or Pace()
    copier = Copier(driver)
    with driver.real(0) as restart:
        survey = Survey(driver, restart)
        survey.find_actions(continue_action)
        survey.find_cost(pace)
        copier.share(env)
        span = survey.find_span(horizon)
        _keep_constants(survey, copier, span.horizon)
        before = driver.streams.marks()
        sizes = logs.lengths(env)
        real = survey.episodes(span.horizon)
        grown = [at for at, n in logs.lengths(env).items() if n >= sizes.get(at, n) + len(real) / 4]
        after = driver.streams.marks()
        drawn = [name for name, mark in before.items() if mark != after[name]]
        notes = _about_actions(survey, driver, span.horizon, continue_action is not None)
        notes += _warm_statistics(survey, driver, span.horizon)
        runs_out, pays_more, _ = survey.running_out(span.horizon)
        replayable = survey.seeds_fix_episodes(span.horizon)
        trials = survey.affordable(2 * span.horizon, *_COPY_TRIALS)
    copier.unshare_changed()

    problem, findings = _by_copies(
        driver, copier, span.horizon, real[::2], grown, trials, seed, pace
    )
    if problem is None:
        # Only an agent's own run of real episodes shows what it earns if they affect each other.
        carried = findings[0].cause.endswith(_CARRIES)
        replayable &= not carried
        problem = OrdinaryProblem(
            driver,
            Replays(driver, span.horizon, replayable),
            "hindsight" if replayable else None,
            pace,
        )
        if not replayable and not carried:
            findings.append(
                Finding("one seed does not give one episode", "let the seed fix every draw")
            )
    else:
        with outside_work() as events:
            problem.count_draws(4 * trials)
        findings = _classify(problem, seed)
        assert isinstance(problem.source, Copies)
        problem.is_portable = problem.source.is_portable = not (problem.source.played_out or events)
    totals = {episode.total for episode in real[:: 2 * len(driver.stops)]}
    if len(totals) == 1 and all(e.rows == real[0].rows[: len(e.rows)] for e in real):
        findings = _all_the_same(problem, findings, len(real))

    problem.warnings += survey.warnings
    problem.runs_out = runs_out and not span.most
    if drawn:
        names = " and ".join(f"`{name}`" for name in drawn)
        notes.append(f"{driver.name} draws from {names}, which stopenv seeds and then puts back.")
    if span.most:
        notes.append(choose_horizon(problem, span.most, seed.child("horizon")))
    elif span.note:
        notes.append(span.note)
    elif (pays_more and replayable) or not runs_out:
        notes.append(
            f"The policy must stop at date {span.horizon}, though {driver.name} could go on. "
            "The results are for that horizon, and --horizon sets another."
        )
    problem, findings = conditioned(problem, findings, seed.child("conditioning"))
    cost = _COSTS.get(problem.upper_kind, "")
    problem.faults = [f"{_capital(f.cause)}. {cost}. To mend it, {f.remedy}." for f in findings]
    if findings:
        causes = " and ".join(finding.cause for finding in findings)
        notes.insert(0, f"{cost}, because {causes}; for a tight one, {findings[0].remedy}.")
    problem.notes = [*problem.notes, *notes] if not findings else [*notes, *problem.notes]
    return problem


def _keep_constants(survey: Survey, copier: Copier, horizon: int) -> None:
    """Stop sharing attributes that change in mid-episode, though they may not between episodes."""
    if copier.constants:
        survey.wait(None, horizon // 2)
        copier.unshare_changed()


def _about_actions(survey: Survey, driver: Driver, horizon: int, named: bool) -> list[str]:
    notes = []
    if (driver.proceed, driver.stops) != (0, [1]):
        ways = ", ".join(map(repr, driver.stops))
        verb = "stop, and the policy chooses among them" if driver.stops[1:] else "stops"
        notes.append(f"Action {driver.proceed!r} continues; {ways} {verb}.")
    driver.insists = named or bool(driver.ignored)
    if driver.ignored:
        notes.append("A stop does not always end the episode, so the policy repeats it.")
        if not survey.ignored_stops_continue(horizon):
            if not named:
                ignored = [driver.actions[i] for i in sorted(driver.ignored)]
                raise driver.control_problem(
                    [driver.proceed, *ignored], survey.stops_linger(horizon)
                )
            survey.warnings.append(
                "The upper bound holds only for policies that repeat a stop until the episode ends."
            )
    return notes


def _warm_statistics(survey: Survey, driver: Driver, horizon: int) -> list[str]:
    keepers = fidelity.statistics_keepers(driver)
    if keepers:
        survey.episodes(horizon, most=_WARMING_STEPS // (horizon + 1))
    return [
        f"{type(keeper).__name__} keeps running statistics. The policy is for those that it has "
        "now; to keep them, set its update_running_mean to False."
        for keeper in keepers
    ]


def _by_copies(
    driver: Driver,
    copier: Copier,
    horizon: int,
    real: list[Episode],
    grown: list[logs.Address],
    trials: int,
    seed: Seed,
    pace: Pace,
) -> tuple[OrdinaryProblem | None, list[Finding]]:
    """The problem, if copies go on as the env does; else what keeps them from it."""
    name = driver.name
    if not copier.clones_itself and (obstacles := copier.obstacles(driver.env)):
        remedy = f"keep that out of the env, {_PROTOCOL}"
        return None, [Finding(f"{' and '.join(obstacles)} cannot be copied", remedy)]
    try:
        source = Copies(driver, copier, horizon)
        if not copier.clones_itself and not fidelity.exact_copies_agree(source, trials):
            cause = (
                f"a copy of {name} goes another way than the env, through state kept outside it "
                "or draws that no seed fixes"
            )
            remedy = f"keep all state in attributes and draw from self.np_random, {_PROTOCOL}"
            return None, [Finding(cause, remedy)]
        for layer in wrappers.layers(source.latest):
            if hasattr(type(layer), "update_running_mean"):
                layer.update_running_mean = False
        fidelity.clear_logs(source, grown)
        source.seeded = copier.clones_itself or not fidelity.remembers(source, seeded=False)
        source.played_out = not source.seeded or fidelity.remembers(source, seeded=True)
        if fidelity.carries_over(source):
            return None, [Finding(f"an episode of {name} {_CARRIES}", "let `reset` start afresh")]
        source.chained = not fidelity.grows(source)
        problem = OrdinaryProblem(driver, source, "observed", pace)
        problem.entries_held = copier.footprint(source.latest) // 8
        first_way = real[:: len(driver.stops)]
        if source.played_out or fidelity.laws_agree(problem, first_way, seed):
            return problem, []
    except NonconformingError:
        raise
    except Exception as error:  # the real env played these episodes without it
        cause = f"a copy of {name} raises {type(error).__name__} ({error})"
        return None, [Finding(cause, f"keep all state in plain attributes, {_PROTOCOL}")]
    remedy = "mend its clone_and_continue, __deepcopy__ or __getstate__, and fix no seed in `reset`"
    return None, [Finding(f"copies of {name} do not have the law of its real steps", remedy)]


def _classify(problem: OrdinaryProblem, seed: Seed) -> list[Finding]:
    assert isinstance(problem.source, Copies)
    name, probe = problem.driver.name, HiddenStateProbe(problem, seed)
    hidden, random_stop = probe.hidden_attributes(), probe.stopping_is_random()
    named = " and ".join(f"`{attribute}`" for attribute in hidden)
    findings = []
    if probe.future_is_fixed() and (problem.source.played_out or probe.future_is_unforeseen()):
        problem.upper_kind = "hindsight"
        cause = f"{name} fixes its future at `reset`" + (f", in {named}" if hidden else "")
        remedy = "draw each random number in `step`, when it becomes known"
        if problem.source.copier.clones_itself:
            cause = f"the clones of {name} replay the real future"
            remedy = "let the seed of clone_and_continue set their draws"
        elif problem.source.played_out:
            cause += ", from a record that training and scoring share, which may flatter the policy"
        findings = [Finding(cause, remedy)]
    elif hidden:
        problem.upper_kind = "informed"
        remedy = "keep the belief about it in its place, and draw from that belief when needed"
        findings = [Finding(f"{name} hides {named}", remedy)]
    problem.reward_is_settled = not findings and not random_stop
    if random_stop:
        problem.trials = _LOOSE_STOP_TRIALS if findings else _TIGHT_STOP_TRIALS
    return findings


def _all_the_same(problem: OrdinaryProblem, findings: list[Finding], count: int) -> list[Finding]:
    """The findings for an env whose real episodes were all the same.

    They are unchanged if the env does draw, since its events may merely be rare.
    """
    source = problem.source
    if isinstance(source, Copies) and not HiddenStateProbe(problem, Seed(0)).future_is_fixed():
        return findings
    cause = f"all {count:,} real episodes of {problem.driver.name} were the same"
    problem.warnings.append(
        f"{_capital(cause)}. The policy has learned that one by heart, so its value is hindsight, "
        "and says nothing of other episodes. Let `reset` choose a start at random."
    )
    if problem.upper_kind is not None:
        problem.upper_kind = "hindsight"
    return [Finding(cause, "let `reset` choose a start at random"), *findings]


def _capital(text: str) -> str:
    return text[:1].upper() + text[1:]
