"""`benchmark`: run a suite, or what is left of it."""

from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

from stopenv.benchmarking.cells import attempt
from stopenv.benchmarking.finished import Store
from stopenv.benchmarking.plan import plan_suite
from stopenv.benchmarking.results_file import FORMAT, VERSION, Benchmark, write_results
from stopenv.benchmarking.suite import locate, read_suite
from stopenv.benchmarking.summary import summarise
from stopenv.core.budget.effort import Effort
from stopenv.plugins import parameters
from stopenv.runtime import processes, progress
from stopenv.runtime.atomic import require_writable
from stopenv.runtime.software import versions
from stopenv.runtime.workers import job_count

_DIED = "The process that ran this cell died. Look for a crash or a lack of memory."
_LOST = {"error": "The stored cell could not be read back. Run the suite again."}


def benchmark(
    suite: str | Path,
    out: str | Path,
    *,
    agents: Sequence[str] | None = None,
    params: dict[str, Any] | None = None,
    seed: int | None = None,
    seeds: int | None = None,
    effort: Effort | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> Benchmark:
    """Train and score every agent of a suite on each of its problems, over several seeds.

    One training and its score make a *cell*. Finished cells are kept in `out`, so a run that was
    interrupted goes on where it stopped. A cell that fails is reported, and the others still run.

    Parameters
    ----------
    suite : str or Path
        A TOML file, or the name of a shipped suite, such as `"quick"` or `"finance"`.
    out : str or Path
        The folder for `results.json`, `results.csv`, `report.html` and the cells.
    agents : list of str, optional
        The agents to run in place of the suite's own.
    params : dict, optional
        Parameters to give to every problem.
    seed : int, optional
        The seed from which all others derive, in place of the suite's own.
    seeds : int, optional
        How many times each agent is trained, in place of the suite's own number.
    effort : {"low", "medium", "high"}, optional
        The effort, in place of the suite's own.
    jobs : int, optional
        The number of cells to run at once. By default there is one for each core.
    scheduler : str, optional
        The address of a Dask scheduler, whose workers then run the cells. This needs the `cluster`
        extra.

    Returns
    -------
    Benchmark
        The results. Its `ok` is False if any cell failed.

    Raises
    ------
    StopEnvError
        If the suite cannot be read, names an unknown problem or agent, or has an invalid value, or
        if `out` cannot be written.

    Examples
    --------
    >>> results = stopenv.benchmark("quick", "results", agents=["last"], seeds=1, jobs=1)
    >>> results.ok
    True
    """
    path, out, jobs = locate(suite), Path(out), job_count(jobs)
    given = {"agents": parameters.plain(agents), "seed": parameters.plain(seed), "effort": effort}
    given["seeds"] = parameters.plain(seeds)
    chosen = read_suite(path, {key: value for key, value in given.items() if value is not None})
    for problem in chosen.problems:
        problem.params |= params or {}
    require_writable(out / "results.json")
    store = Store(out / "cells")
    plans = plan_suite(chosen, path.parent, store)
    store.commit()

    cells = {cell.key: cell for plan in plans for cell in plan.cells}
    waiting = [cell for key, cell in cells.items() if store.get(key) is None]
    failures = {}
    if waiting:
        # A cell may change its process, so none is kept for a later run.
        team = processes.team_of(min(jobs, len(waiting)), scheduler, reused=False)
        with closing(team):
            finished = processes.as_completed(team, attempt, waiting)
            for cell, result in progress.track(
                finished, f"Running {len(waiting)} cells", len(waiting)
            ):
                if isinstance(result, Exception):
                    cause = (
                        _DIED
                        if team.has_died(result)
                        else f"This cell could not be run: {result!r}"
                    )
                    failures[cell.key] = {"error": cause}
                elif "error" in result:  # not stored, so that the next run tries again
                    failures[cell.key] = result
                else:
                    store.put(cell.key, result)

    problems = [
        summarise(
            plan, {c.key: failures.get(c.key) or store.get(c.key) or _LOST for c in plan.cells}
        )
        for plan in plans
    ]
    results = Benchmark(
        {
            "format": FORMAT,
            # Version 1 is written where it suffices, since earlier releases can read it.
            "version": 1 if all(p["upper_kind"] == "observed" for p in problems) else VERSION,
            "ok": all(agent["status"] == "ok" for p in problems for agent in p["agents"]),
            "suite": parameters.jsonable(chosen.model_dump()),
            "versions": dict(versions()),
            "problems": problems,
        }
    )
    write_results(results, out)
    return results
