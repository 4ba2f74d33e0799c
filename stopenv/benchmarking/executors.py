"""Running cells in other processes: this machine's, or a Dask cluster's."""

import importlib
import os
import signal
import sys
import threading
import time
from collections.abc import Generator, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, wait
from typing import Any

from stopenv.benchmarking.cells import Cell, attempt
from stopenv.errors import StopEnvError
from stopenv.plugins.addresses import import_extra

Finished = Generator[tuple[Cell, dict[str, Any]], None, None]

_DIED = {"error": "The process that ran this cell died. Look for a crash or a lack of memory."}
_THREAD_COUNTS = ("OMP", "OPENBLAS", "MKL", "NUMBA", "NUMEXPR")
_PATIENCE_SECONDS = 15


def on_this_machine(cells: list[Cell], jobs: int) -> Finished:
    """Each process has a pool to itself, since a crash breaks a whole pool."""
    from joblib.externals.loky import ProcessPoolExecutor

    def new_pool() -> Any:
        single = {f"{library}_NUM_THREADS": "1" for library in _THREAD_COUNTS}
        single["VECLIB_MAXIMUM_THREADS"] = "1"
        return ProcessPoolExecutor(1, initializer=_serve, initargs=(os.getpid(),), env=single)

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


def _serve(parent: int) -> None:
    """Leave Ctrl-C to the parent, and do not outlive it, even if it is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    # loky would take the memory of importing torch for a leak, and restart the worker noisily.
    vars(importlib.import_module("joblib.externals.loky.process_executor"))["_USE_PSUTIL"] = False

    def watch() -> None:
        if sys.platform == "win32":  # where `getppid` keeps a dead parent's id
            import _winapi

            _winapi.WaitForSingleObject(
                _winapi.OpenProcess(_winapi.SYNCHRONIZE, False, parent), _winapi.INFINITE
            )
        else:
            while os.getppid() == parent:
                time.sleep(0.2)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def on_cluster(cells: list[Cell], scheduler: str) -> Finished:
    """Dask gives the cells of a lost worker to the others."""
    distributed = import_extra("distributed")
    try:
        client = distributed.Client(scheduler, timeout=_PATIENCE_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise StopEnvError(
            f"Cannot reach a Dask scheduler at {scheduler} ({error}). Start one."
        ) from None
    with client:
        futures = {client.submit(attempt, cell, pure=False): cell for cell in cells}
        for future in _as_finished(client, futures, scheduler):
            try:
                result = future.result()
            except distributed.KilledWorker:
                result = _DIED
            except Exception as error:
                result = {"error": f"The cluster could not run this cell: {error!r}"}
            yield futures.pop(future), result
            future.release()


def _as_finished(client: Any, futures: dict[Any, Cell], scheduler: str) -> Iterator[Any]:
    """Dask itself would wait for ever once every worker is lost."""
    while futures:
        try:
            client.wait_for_workers(1, timeout=4 * _PATIENCE_SECONDS)
        except TimeoutError:
            raise StopEnvError(
                f"The scheduler at {scheduler} has no workers. Start one; finished cells are kept."
            ) from None
        if not (done := [future for future in futures if future.done()]):
            time.sleep(0.1)
        yield from done
