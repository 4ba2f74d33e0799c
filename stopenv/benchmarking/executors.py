"""Running cells in other processes: this machine's, or a Dask cluster's."""

from collections.abc import Generator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, wait
from contextlib import closing
from typing import Any

from stopenv.benchmarking.cells import Cell, attempt
from stopenv.runtime.processes import Cluster, new_pool

Finished = Generator[tuple[Cell, dict[str, Any]], None, None]

_DIED = {"error": "The process that ran this cell died. Look for a crash or a lack of memory."}


def on_this_machine(cells: list[Cell], jobs: int) -> Finished:
    waiting, pools = cells[::-1], [new_pool() for _ in range(min(jobs, len(cells)))]
    running: dict[Any, tuple[int, Cell]] = {}
    try:
        while waiting or running:
            for slot in set(range(len(pools))) - {slot for slot, _ in running.values()}:
                if waiting:
                    cell = waiting.pop()
                    running[pools[slot].submit(attempt, cell)] = slot, cell
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                slot, cell = running.pop(future)
                try:
                    result = future.result()
                except BrokenExecutor:
                    result, pools[slot] = _DIED, new_pool()
                yield cell, result
    finally:
        for pool in pools:
            pool.shutdown(kill_workers=bool(running))


def on_cluster(cells: list[Cell], scheduler: str) -> Finished:
    with closing(Cluster(scheduler)) as cluster:
        from distributed import KilledWorker

        futures = {cluster.submit(None, attempt, cell): cell for cell in cells}
        while futures:
            cluster.wait(futures)
            for future in [future for future in futures if future.done()]:
                try:
                    result = future.result()
                except KilledWorker:
                    result = _DIED
                except Exception as error:
                    result = {"error": f"The cluster could not run this cell: {error!r}"}
                yield futures.pop(future), result
                future.release()
