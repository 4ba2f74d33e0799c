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
    """Run a TOML suite, or a shipped one, and write its results into the folder `out`.

    Cells that `out` already holds are not run again. `agents`, `seed`, `seeds` and `effort`
    replace the suite's own, and `params` go to every problem. `scheduler` is a Dask address.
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
