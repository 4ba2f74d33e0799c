"""The commands."""

import json
import os
import sys
import warnings
from pathlib import Path
from typing import Annotated, Any

from typer import Exit, Option, Typer

import stopenv
from stopenv import failures
from stopenv.cli import options
from stopenv.cli.options import agents_from, problem_from, show
from stopenv.effort import checked_effort
from stopenv.files import require_writable
from stopenv.workers import job_count

app = Typer(
    help="Optimal stopping: a near-optimal policy, and a bound on any agent's regret.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


@app.command()
def solve(
    env: options.Env,
    assignments: options.Set = None,
    horizon: options.Horizon = None,
    seed: options.Seed = 0,
    effort: options.Effort = "medium",
    jobs: options.Jobs = None,
    paths: options.Paths = None,
    as_json: options.Json = False,
) -> None:
    """Fit a policy, and bracket the optimal value."""
    problem = problem_from(env, assignments, horizon)
    solution = stopenv.solve(
        problem, seed=seed, effort=checked_effort(effort), jobs=jobs, paths=paths
    )
    show(solution, as_json)


@app.command()
def compare(
    env: options.Env,
    agents: Annotated[
        str, Option(help="Names, file.py:Class or saved policies, with commas between.")
    ] = "expansion,lsm,first,last",
    assignments: options.Set = None,
    agent_assignments: options.AgentSet = None,
    horizon: options.Horizon = None,
    seed: options.Seed = 0,
    effort: options.Effort = "medium",
    jobs: options.Jobs = None,
    paths: options.Paths = None,
    steps: options.Steps = None,
    as_json: options.Json = False,
) -> None:
    """Score several agents on the same paths."""
    comparison = stopenv.compare(
        problem_from(env, assignments, horizon),
        agents_from(agents.split(","), agent_assignments),
        seed=seed,
        effort=checked_effort(effort),
        jobs=jobs,
        paths=paths,
        steps=steps,
    )
    show(comparison, as_json)


@app.command()
def evaluate(
    env: options.Env,
    agent: Annotated[str, Option(help="A name, file.py:Class or a saved policy.")] = "expansion",
    assignments: options.Set = None,
    agent_assignments: options.AgentSet = None,
    horizon: options.Horizon = None,
    seed: options.Seed = 0,
    effort: options.Effort = "medium",
    jobs: options.Jobs = None,
    paths: options.Paths = None,
    as_json: options.Json = False,
) -> None:
    """Score one agent, and bound its regret."""
    comparison = stopenv.compare(
        problem_from(env, assignments, horizon),
        agents_from([agent], agent_assignments),
        seed=seed,
        effort=checked_effort(effort),
        jobs=jobs,
        paths=paths,
    )
    record = comparison.to_dict() | comparison.agents[0].to_dict()
    print(json.dumps(record, indent=2) if as_json else comparison)


@app.command()
def expand(
    env: options.Env,
    depth: Annotated[int | None, Option(help="Terms. Default: 10, or 2 if nested.")] = None,
    method: Annotated[
        str | None, Option(metavar="exact|nested|fitted", help="Default: fitted.")
    ] = None,
    assignments: options.Set = None,
    horizon: options.Horizon = None,
    seed: options.Seed = 0,
    effort: options.Effort = "medium",
    jobs: options.Jobs = None,
    paths: options.Paths = None,
    inner: Annotated[int | None, Option(help="Continuations of each state.")] = None,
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
) -> None:
    """Give the terms and partial sums of the paper's series."""
    guarantee = options.guarantee_from(epsilon, delta, reward_range, moments)
    if plot:
        from stopenv.figures import format_of

        format_of(plot)
        require_writable(plot)
    chosen: Any = method or ("nested" if guarantee or count else "fitted")
    calls: Any = int(budget) if budget is not None and budget.is_integer() else budget
    series = stopenv.expand(
        problem_from(env, assignments, horizon),
        depth,
        chosen,
        seed=seed,
        effort=checked_effort(effort),
        jobs=jobs,
        paths=paths,
        inner=inner,
        guarantee=guarantee,
        budget=calls,
        count_only=count,
    )
    show(series, as_json)
    if plot:
        series.plot(plot)


@app.command()
def check(
    env: options.Env,
    assignments: options.Set = None,
    horizon: options.Horizon = None,
    seed: options.Seed = 0,
    effort: options.IgnoredEffort = "medium",
    jobs: options.IgnoredJobs = None,
    as_json: options.Json = False,
) -> None:
    """Look for faults in a problem. The exit status is 1 if there are any."""
    from stopenv.checks.api import conformance

    checked_effort(effort)
    job_count(jobs)
    result = conformance(env, options.params_from(assignments, horizon), seed)
    show(result, as_json)
    raise Exit(0 if result.ok else 1)


@app.command("list")
def list_(as_json: options.Json = False) -> None:
    """List the problems and agents, with their parameters."""
    listing = stopenv.available()
    if as_json:
        print(json.dumps(listing, indent=2))
        return
    for title, key, rows in (("Problems", "id", "envs"), ("\nAgents", "name", "agents")):
        print(title)
        for row in listing[rows]:
            print(f"  {row[key]}: {row['summary']}")
            if row["params"]:
                print("     ", *(f"{name}={value}" for name, value in row["params"].items()))


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def main() -> None:
    """Run a command. Bad input exits with status 2 and one line; STOPENV_DEBUG=1 shows more."""
    warnings.showwarning = _show_warning
    try:
        app()
    except Exception as error:
        message = failures.describe(error)
        if message is None or os.environ.get("STOPENV_DEBUG") == "1":
            raise
        print(f"Error: {message}", file=sys.stderr)
        sys.exit(2)
