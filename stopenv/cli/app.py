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
from stopenv.cli import options
from stopenv.cli.options import params_from
from stopenv.core.budget.effort import checked_effort
from stopenv.plugins import blame
from stopenv.runtime.workers import job_count

app = Typer(
    help="Optimal stopping: a near-optimal policy, and a bound on any agent's regret.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

# The result, and a file to write once it is on the screen: a full disk must not cost the numbers.
Outcome = tuple[Any, Callable[[], Any] | None]
_GC_THRESHOLD = 100_000  # the allocations between garbage collections; see `main`


def command(function: Callable[..., Outcome]) -> Callable[..., None]:
    function = options.ungrouped(function)

    @app.command(function.__name__.rstrip("_"))
    @wraps(function)
    def run(**given: Any) -> None:
        options.require_outputs(given)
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
        str | None, Option(metavar="low|medium|high", help="Default: medium.")
    ] = None,
    jobs: options.Jobs = None,
    paths: options.Paths = None,
    tolerance: Annotated[
        float | None, Option(help="Work until the standard errors are this small.")
    ] = None,
    time_limit: Annotated[
        float | None, Option(help="Give the best bracket after these seconds.")
    ] = None,
    inner: options.Inner = None,
    terms: Annotated[
        int | None, Option(help="Terms of the upper bound. Default: those that pay.")
    ] = None,
    hinges: Annotated[
        int | None, Option(help="Fix the size of each date's fit. 0 is a linear fit.")
    ] = None,
    gap: Annotated[
        float | None, Option(help="Work until the 95% interval is this share of the value: 0.001.")
    ] = None,
    scheduler: options.Scheduler = None,
    sensitivity: Annotated[
        list[str] | None, Option(metavar="NAME", help="Differentiate the value in this parameter.")
    ] = None,
    measure: options.Measure = None,
    at_most: Annotated[
        list[str] | None, Option(metavar="NAME=LIMIT", help="Keep a measure's mean within this.")
    ] = None,
    save: Annotated[Path | None, Option(help="Store the policy in this file.")] = None,
    plot: Annotated[Path | None, Option(help="Draw when to stop: .png, .svg or .pdf.")] = None,
    save_episodes: Annotated[
        Path | None, Option(help="Write what happened to each episode of a log to this CSV file.")
    ] = None,
    report: options.Report = None,
    as_json: options.Json = False,
) -> Outcome:
    """Fit a policy, and bracket the optimal value."""
    env: Any = chosen.unmade()  # so that a time limit covers the examination of an ordinary env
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
        str, Option(help="Names, file.py:Class or saved policies, with commas between.")
    ] = "expansion,lsm,first,last",
    steps: options.Steps = None,
    scheduler: options.Scheduler = None,
    report: options.Report = None,
    as_json: options.Json = False,
) -> Outcome:
    """Score several agents on the same paths."""
    comparison = scoring.compare(chosen, agents.split(","), steps, scheduler)
    return comparison, (lambda: stopenv.write_report(comparison, report)) if report else None


@command
def evaluate(
    chosen: options.Chosen,
    scoring: options.Scoring,
    agent: Annotated[str, Option(help="A name, file.py:Class or a saved policy.")] = "expansion",
    save: Annotated[Path | None, Option(help="Store the fitted agent in this file.")] = None,
    as_json: options.Json = False,
) -> Outcome:
    """Score one agent, and bound its regret."""
    comparison = scoring.compare(chosen, [agent])
    score = comparison.agents[0]
    printed = options.Printed(str(comparison), comparison.to_dict() | score.to_dict())
    return printed, (lambda: score.agent.save(save)) if save else None


@command
def expand(
    chosen: options.Chosen,
    depth: Annotated[int | None, Option(help="Terms. Default: 10, or 2 if nested.")] = None,
    method: Annotated[
        str | None,
        Option(metavar="exact|nested|fitted", help="Default: fitted; nested from a fitted start."),
    ] = None,
    start: Annotated[
        str, Option(metavar="zero|fitted", help="The martingale that the series starts from.")
    ] = "zero",
    seed: options.Seed = 0,
    effort: options.Effort = "medium",
    jobs: options.Jobs = None,
    paths: options.Paths = None,
    inner: options.Inner = None,
    epsilon: Annotated[
        float | None, Option(help="Use the paper's schedule, for this error.")
    ] = None,
    delta: Annotated[float | None, Option(help="Its chance of failure. Default: 0.05.")] = None,
    reward_range: Annotated[
        str | None, Option(metavar="LOW,HIGH", help="Bounds on every reward.")
    ] = None,
    moments: Annotated[
        str | None, Option(metavar="M1,M2", help="Of the greatest reward, if unbounded.")
    ] = None,
    budget: Annotated[
        float | None, Option(help="The most simulator calls for a nested run.")
    ] = None,
    count: Annotated[bool, Option("--count", help="Only count the simulator calls.")] = False,
    plot: Annotated[Path | None, Option(help="Draw the partial sums: .png, .svg or .pdf.")] = None,
    as_json: options.Json = False,
) -> Outcome:
    """Give the terms and partial sums of the paper's series."""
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
            help="A TOML file, or quick, classic, finance, long-memory, swing, switching, endless.",
        ),
    ],
    out: Annotated[Path, Option(help="The folder for results. A second run resumes.")] = Path(
        "results"
    ),
    agents: Annotated[str | None, Option(help="Agents in place of the suite's.")] = None,
    assignments: options.Set = None,
    seed: Annotated[int | None, Option(help="In place of the suite's.")] = None,
    seeds: Annotated[int | None, Option(help="Trainings of each agent, likewise.")] = None,
    effort: Annotated[
        str | None, Option(metavar="low|medium|high", help="In place of the suite's.")
    ] = None,
    jobs: options.Jobs = None,
    scheduler: options.Scheduler = None,
    as_json: options.Json = False,
) -> Outcome:
    """Run problems x agents x seeds, and write a report. The exit status is 1 if a cell fails."""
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
    policy: Annotated[Path, Argument(metavar="POLICY", help="A saved policy.")],
    episodes: Annotated[
        Path, Argument(metavar="FILE", help="Running episodes, each from its first date on.")
    ],
    assignments: options.Set = None,
    save: Annotated[Path | None, Option(help="Write the decisions to this CSV file.")] = None,
    as_json: options.Json = False,
) -> Outcome:
    """Say for each running episode whether to stop now, and by what margin."""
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
    """Look for faults in a problem. The exit status is 1 if there are any."""
    from stopenv.harness.checks.conformance import conformance

    checked_effort(effort)
    job_count(jobs)
    return conformance(chosen.env, chosen.params(), seed), None


@command
def list_(as_json: options.Json = False) -> Outcome:
    """List the problems and agents, with their parameters."""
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
