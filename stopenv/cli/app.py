"""The commands. Each reads its options, calls the Python API, and gives back what to print."""

import atexit
import gc
import json
import os
import sys
import warnings
from collections.abc import Callable
from contextlib import redirect_stdout
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option, Typer

import stopenv
from stopenv.cli import options, outputs
from stopenv.cli.options import params_from
from stopenv.core.budget.effort import checked_effort
from stopenv.plugins import blame
from stopenv.runtime.workers import job_count

app = Typer(
    help="Solve optimal stopping problems: find a near-optimal policy, and bound how far any agent "
    "is from the optimum. Run `stopenv COMMAND --help` for the options of a command.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

# A command's result, and a function that writes its files. Those are written after the result is
# printed, so that a full disk does not lose it.
Outcome = tuple[Any, Callable[[], Any] | None]
_GC_THRESHOLD = 100_000  # the allocations between garbage collections; see `main`


def command(function: Callable[..., Outcome]) -> Callable[..., None]:
    """Register a command, which then checks its outputs, runs, prints and writes its files."""
    function = options.ungrouped(function)

    @app.command(function.__name__.rstrip("_"))
    @wraps(function)
    def run(**given: Any) -> None:
        outputs.require_usable_paths(given)
        with redirect_stdout(sys.stderr):  # a user's own prints must not spoil the JSON
            try:
                result, write = function(**given)
            except EOFError as error:  # which Typer would take for the user's Ctrl-D
                raise stopenv.StopEnvError(blame.describe(error) or f"EOFError: {error}") from error
        print(json.dumps(result.to_dict(), indent=2) if given["as_json"] else result, flush=True)
        if write:
            with redirect_stdout(sys.stderr):
                write()
        raise Exit(0 if getattr(result, "ok", True) else 1)

    return run


@command
def solve(
    chosen: options.Chosen,
    seed: options.Seed = 0,
    effort: Annotated[
        str | None,
        Option(
            metavar=options.EFFORTS,
            help="How much work to spend. By default it is medium, but the solve ends early once "
            "the 95% interval is within 0.01% of the value.",
        ),
    ] = None,
    jobs: options.Jobs = None,
    paths: options.Paths = None,
    tolerance: Annotated[
        float | None,
        Option(
            help="Work until the standard errors of both bounds are at most this, in the units of "
            "the reward. Cannot be combined with --paths or --inner."
        ),
    ] = None,
    time_limit: Annotated[
        float | None,
        Option(
            help="Give the narrowest bracket that can be found in about this many seconds. Cannot "
            "be combined with --paths or --inner."
        ),
    ] = None,
    inner: options.Inner = None,
    terms: Annotated[
        int | None,
        Option(
            help="The number of terms of Chen and Goldberg's series in the upper bound, from 1 to "
            "64. By default terms are added while they are worth their time."
        ),
    ] = None,
    hinges: Annotated[
        int | None,
        Option(
            help="The number of nonlinear basis functions in each date's regression, from 0 (a "
            "linear fit) to 128. By default the effort sets it, and it grows if the gap is wide."
        ),
    ] = None,
    gap: Annotated[
        float | None,
        Option(
            help="Work until the 95% interval is at most this share of the value: 0.001 is 0.1%. "
            "Cannot be combined with --paths or --inner."
        ),
    ] = None,
    scheduler: options.Scheduler = None,
    sensitivity: Annotated[
        list[str] | None,
        Option(
            metavar="NAME",
            help="Also report the derivative of the value with respect to this parameter. NAME^2 "
            "adds the second derivative. Can be repeated.",
        ),
    ] = None,
    measure: options.Measure = None,
    at_most: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=LIMIT",
            help="Find the best policy that keeps the mean of one measure at or under a limit, as "
            "in --at-most failed=0.01. NAME is as for --measure.",
        ),
    ] = None,
    save: Annotated[
        Path | None,
        Option(help="Save the policy to this file, for `decide`, `evaluate` or stopenv.load."),
    ] = None,
    plot: Annotated[
        Path | None, Option(help="Draw when the policy stops, in this .png, .svg or .pdf file.")
    ] = None,
    save_episodes: Annotated[
        Path | None,
        Option(
            help="Write what the policy did in each scored episode to this CSV file. ENV must be a "
            "file of recorded episodes, with one stop."
        ),
    ] = None,
    report: options.Report = None,
    as_json: options.Json = False,
) -> Outcome:
    """Find a near-optimal policy, and bound the optimal value.

    The lower bound is what the policy earns on fresh paths. No policy can earn more than the upper
    bound. Set the amount of work with --effort, or ask for a result with --tolerance, --gap or
    --time-limit.
    """
    env: Any = chosen.unmade()  # so that a time limit covers the examination of an ordinary env
    if save_episodes:
        outputs.require_listed_episodes(env := chosen.problem())
    limits = params_from(at_most)
    solution = stopenv.solve(
        env,
        seed=seed,
        effort=None if effort is None else checked_effort(effort),
        jobs=jobs,
        paths=paths,
        tolerance=tolerance,
        time_limit=time_limit,
        inner=inner,
        terms=terms,
        hinges=hinges,
        gap=gap,
        scheduler=scheduler,
        sensitivities=options.names_from(sensitivity),
        measures=[*options.names_from(measure), *limits],
        at_most=limits,
    )

    def write() -> None:
        if save:
            solution.agent.save(save)
        if plot:
            from stopenv.display import plot_style

            plot_style.save(solution.plot(), plot)
        if report:
            stopenv.write_report(solution, report)
        if save_episodes:
            from stopenv.display.spreadsheet import records_of, write_csv

            frame = solution.episodes()
            write_csv(save_episodes, list(frame), records_of(frame))

    return solution, write


@command
def compare(
    chosen: options.Chosen,
    scoring: options.Scoring,
    agents: Annotated[
        str,
        Option(
            help="The agents, separated by commas. Each is a name from `stopenv list`, "
            "file.py:Name, or the file of a saved policy or model."
        ),
    ] = "expansion,lsm,first,last",
    steps: options.Steps = None,
    scheduler: options.Scheduler = None,
    report: options.Report = None,
    as_json: options.Json = False,
) -> Outcome:
    """Score several agents on the same paths.

    Agents that are not yet fitted are trained first. The table shows each agent's value, a bound on
    its distance from the optimum (its regret), and its difference from the best agent.
    """
    problem = chosen.problem()
    named = options.agents_from(problem, agents.split(","), scoring.agent_assignments)
    comparison = scoring.compare(problem, named, steps, scheduler)
    return comparison, (lambda: stopenv.write_report(comparison, report)) if report else None


@command
def evaluate(
    chosen: options.Chosen,
    scoring: options.Scoring,
    agent: Annotated[
        str,
        Option(
            help="The agent: a name from `stopenv list`, file.py:Name, or the file of a saved "
            "policy or model."
        ),
    ] = "expansion",
    save: Annotated[Path | None, Option(help="Save the fitted agent to this file.")] = None,
    as_json: options.Json = False,
) -> Outcome:
    """Score one agent, and bound its distance from the optimum.

    The agent is trained first, unless it is already fitted.
    """
    problem = chosen.problem()
    named = options.agents_from(problem, [agent], scoring.agent_assignments)
    if save:
        for each in named.values():
            outputs.require_savable(each)
    comparison = scoring.compare(problem, named)
    score = comparison.agents[0]
    printed = options.Printed(str(comparison), comparison.to_dict() | score.to_dict())
    return printed, (lambda: score.agent.save(save)) if save else None


@command
def expand(
    chosen: options.Chosen,
    depth: Annotated[
        int | None,
        Option(help="The number of terms. The default is 10, or 2 for the nested method."),
    ] = None,
    method: Annotated[
        str | None,
        Option(
            metavar="exact|nested|fitted",
            help="Compute the terms exactly (for a finite problem), by nested simulation, or by "
            "regression. The default is fitted, or nested with --epsilon, --count or --start "
            "fitted.",
        ),
    ] = None,
    start: Annotated[
        str,
        Option(
            metavar="zero|fitted",
            help="The martingale to subtract from the rewards first: none, as in the paper, or the "
            "one that `solve` fits, which starts much closer to the optimum.",
        ),
    ] = "zero",
    seed: options.Seed = 0,
    effort: options.Effort = "medium",
    jobs: options.Jobs = None,
    paths: options.Paths = None,
    inner: options.Inner = None,
    epsilon: Annotated[
        float | None,
        Option(
            help="Use the depth and the sample sizes with which the paper proves this accuracy. It "
            "is a share of --reward-range, or without that, of the optimum. Try --count first."
        ),
    ] = None,
    delta: Annotated[
        float | None,
        Option(
            help="With --epsilon, the probability with which the accuracy may be missed. The "
            "default is 0.05."
        ),
    ] = None,
    reward_range: Annotated[
        str | None,
        Option(metavar="LOW,HIGH", help="With --epsilon, bounds that hold for every reward."),
    ] = None,
    moments: Annotated[
        str | None,
        Option(
            metavar="M1,M2",
            help="With --epsilon and unbounded rewards, the mean and the mean square of a path's "
            "greatest reward.",
        ),
    ] = None,
    budget: Annotated[
        float | None,
        Option(
            help="Refuse a nested run that needs more than this many simulator calls, such as 1e9. "
            "The default is about ten minutes of one core."
        ),
    ] = None,
    count: Annotated[
        bool,
        Option("--count", help="Count the simulator calls of a nested run without making them."),
    ] = False,
    plot: Annotated[
        Path | None, Option(help="Draw the partial sums in this .png, .svg or .pdf file.")
    ] = None,
    as_json: options.Json = False,
) -> Outcome:
    """Compute Chen and Goldberg's series for the optimal value.

    Each partial sum is an upper bound, and they fall to the optimum. For a policy and a tight
    bracket, use `solve`.
    """
    guarantee = options.guarantee_from(epsilon, delta, reward_range, moments)
    kind: Any = method or ("nested" if guarantee or count or start == "fitted" else "fitted")
    origin: Any = start
    calls: Any = int(budget) if budget is not None and budget.is_integer() else budget
    series = stopenv.expand(
        chosen.problem(),
        depth,
        kind,
        seed=seed,
        effort=checked_effort(effort),
        jobs=jobs,
        paths=paths,
        inner=inner,
        guarantee=guarantee,
        budget=calls,
        count_only=count,
        start=origin,
    )
    return series, (lambda: series.plot(plot)) if plot else None


@command
def benchmark(
    suite: Annotated[
        str,
        Argument(
            metavar="SUITE",
            help="A TOML file that lists problems and agents, or a built-in suite: quick, classic, "
            "finance, long-memory, swing, switching or endless.",
        ),
    ],
    out: Annotated[
        Path,
        Option(help="The folder for the results. Finished work in it is not repeated."),
    ] = Path("results"),
    agents: Annotated[
        str | None, Option(help="Run these agents, separated by commas, instead of the suite's.")
    ] = None,
    assignments: Annotated[
        list[str] | None, options.assignment("Set a parameter of every problem in the suite.")
    ] = None,
    seed: Annotated[int | None, Option(help="Use this seed instead of the suite's.")] = None,
    seeds: Annotated[
        int | None,
        Option(help="Train each agent this many times, instead of the suite's number."),
    ] = None,
    effort: Annotated[
        str | None, Option(metavar=options.EFFORTS, help="Use this effort instead of the suite's.")
    ] = None,
    jobs: options.Jobs = None,
    scheduler: options.Scheduler = None,
    as_json: options.Json = False,
) -> Outcome:
    """Run a suite of problems and agents, and write a report.

    Each agent is trained on each problem with several seeds. The output folder gets results.json,
    results.csv and report.html. After an interruption, the same command runs only what is missing.
    The exit status is 1 if any part of the suite failed.
    """
    results = stopenv.benchmark(
        suite,
        out,
        agents=None if agents is None else [name.strip() for name in agents.split(",")],
        params=params_from(assignments),
        seed=seed,
        seeds=seeds,
        effort=None if effort is None else checked_effort(effort),
        jobs=jobs,
        scheduler=scheduler,
    )
    return results, lambda: print(f"Wrote results.json, results.csv and report.html in {out}")


@command
def decide(
    policy: Annotated[
        Path, Argument(metavar="POLICY", help="A policy file, as `stopenv solve --save` writes it.")
    ],
    episodes: Annotated[
        Path,
        Argument(
            metavar="FILE",
            help="A table of the running episodes, such as a CSV file. It holds each episode from "
            "its first date on, in the columns that the policy learned from.",
        ),
    ],
    assignments: Annotated[
        list[str] | None,
        options.assignment(
            "Say how to read FILE, as in --set episode=unit. The names are episode, date, reward, "
            "encoding, decimal, date_format and header."
        ),
    ] = None,
    save: Annotated[Path | None, Option(help="Write the decisions to this CSV file.")] = None,
    as_json: options.Json = False,
) -> Outcome:
    """Apply a saved policy to episodes that are still running.

    For each episode it says whether to stop at the last row, and by what margin.
    """
    from stopenv.display.spreadsheet import records_of, write_csv
    from stopenv.display.tables import table
    from stopenv.plugins import parameters

    if save and save.resolve() in (policy.resolve(), episodes.resolve()):
        raise stopenv.StopEnvError(f"--save would overwrite {save}. Name another file.")
    given = params_from(assignments) | {"policy": policy, "table": episodes}
    frame = parameters.build(stopenv.decide, given)
    rows = records_of(frame)
    cells = [[*row[:-1], f"{row[-1]:.4g}".replace("nan", "")] for row in frame.to_numpy()]
    text = table(list(frame), cells, left=frame.shape[1] - 1)
    printed = options.Printed(text, {"episodes": parameters.jsonable(rows)})
    return printed, (lambda: write_csv(save, list(frame), rows)) if save else None


@command
def check(
    chosen: options.Chosen,
    seed: options.Seed = 0,
    effort: options.IgnoredEffort = "medium",
    jobs: options.IgnoredJobs = None,
    as_json: options.Json = False,
) -> Outcome:
    """Look for faults in a problem that would make its results wrong.

    Each fault comes with its remedy. For a Gymnasium env, it also tells which kind of upper bound
    is possible. The exit status is 1 if a fault was found.
    """
    from stopenv.harness.checks.conformance import conformance

    checked_effort(effort)
    job_count(jobs)
    return conformance(chosen.env, chosen.params(), seed), None


@command
def list_(as_json: options.Json = False) -> Outcome:
    """List the registered problems and agents, with their parameters."""
    listing, lines = stopenv.available(), []
    for title, key, rows in (("Problems", "id", "envs"), ("\nAgents", "name", "agents")):
        lines.append(title)
        for row in listing[rows]:
            lines.append(f"  {row[key]}: {row['summary']}")
            if row["params"]:
                lines.append("      " + " ".join(f"{n}={v}" for n, v in row["params"].items()))
    return options.Printed("\n".join(lines), listing), None


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def main() -> None:
    """Run a command. Bad input exits with status 2 and one line; STOPENV_DEBUG=1 shows more."""
    # Importing numba makes so many objects that collecting them, on the way in and again on the
    # way out, takes a quarter of a short run.
    gc.set_threshold(_GC_THRESHOLD)
    atexit.register(gc.freeze)
    warnings.showwarning = _show_warning
    if hasattr(sys.stdout, "reconfigure"):  # an ASCII terminal gets an escape, not a crash
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="stopenv")
    except Exception as error:
        message = blame.describe(error)
        if message is None or os.environ.get("STOPENV_DEBUG") == "1":
            raise
        print(f"Error: {message}", file=sys.stderr)
        sys.exit(2)
