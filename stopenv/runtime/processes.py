"""Other processes to run a function in: this machine's, or a Dask cluster's.

Either kind is a `Team`. A team has *lanes*, each of which runs one call at a time.
"""

import importlib
import os
import signal
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Collection, Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, wait
from typing import Any, TypeAlias

from stopenv.errors import ClusterError
from stopenv.runtime.software import import_extra

_THREAD_COUNTS = ("OMP", "OPENBLAS", "MKL", "NUMBA", "NUMEXPR")
_IDLE_SECONDS = 60  # an idle process ends after this long
_PATIENCE_SECONDS = 15  # how long a scheduler may take to answer
_pools: list[Any] = []  # kept from one solve to the next, since starting takes a second
_WATCH_SECONDS = 0.2  # between a worker's checks that its parent is alive
_HANDOVER_SECONDS = 5e-4  # the pause in which the pool's threads send a call
_POLL_SECONDS = 1e-3  # between checks of a cluster's futures


def new_pool() -> Any:
    """A pool of one process, since a crash breaks a whole pool."""
    from joblib.externals.loky import ProcessPoolExecutor

    single = {f"{library}_NUM_THREADS": "1" for library in _THREAD_COUNTS}
    single |= {"VECLIB_MAXIMUM_THREADS": "1", "STOPENV_PROGRESS": "0"}
    return ProcessPoolExecutor(
        1, initializer=_serve, initargs=(os.getpid(),), env=single, timeout=_IDLE_SECONDS
    )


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
                time.sleep(_WATCH_SECONDS)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


class LocalProcesses:
    """Processes on this machine as a team, with a lane for each."""

    def __init__(self, count: int, reused: bool) -> None:
        """Processes that are not `reused` start afresh, and end when they are closed."""
        self._idle = _pools if reused else None
        self._lanes = [self._idle.pop() if self._idle else new_pool() for _ in range(count)]
        self._last: dict[Any, Any] = {}

    def lanes(self) -> list[Any]:
        return self._lanes

    def submit(self, lane: Any, function: Callable[..., Any], *arguments: Any) -> Any:
        self._last[lane] = future = lane.submit(function, *arguments)
        time.sleep(_HANDOVER_SECONDS)  # the pool's threads need the interpreter to send it
        return future

    def wait(self, futures: Collection[Any]) -> None:
        wait(futures, return_when=FIRST_COMPLETED)

    def has_died(self, error: BaseException) -> bool:
        return isinstance(error, BrokenExecutor)

    def renew(self, lane: Any) -> None:
        """Put a new process in the place of one that has died."""
        self.drop(lane)
        self._lanes.append(new_pool())

    def drop(self, lane: Any) -> None:
        if lane in self._lanes:
            self._lanes.remove(lane)
            lane.shutdown(wait=False, kill_workers=True)

    def close(self) -> None:
        for lane in list(self._lanes):
            if lane in self._last and not self._last[lane].done():
                self.drop(lane)
        if self._idle is not None:
            self._idle.extend(self._lanes)
            return
        for lane in self._lanes:
            lane.shutdown()


class Cluster:
    """A Dask cluster as a team, with a lane for each thread. A lost worker's calls go to others."""

    def __init__(self, scheduler: str, reused: bool = True) -> None:
        """With `reused`, a call prefers its lane's worker, which may have cached its data."""
        self._reused = reused
        distributed = import_extra("distributed")
        self._address = scheduler
        self._known: tuple[float, list[Any]] = -1.0, []
        try:
            self.client = distributed.Client(
                scheduler.rstrip("/"), timeout=_PATIENCE_SECONDS, set_as_default=False
            )
        except (OSError, ValueError, TypeError) as error:
            raise ClusterError(
                f"Cannot reach a Dask scheduler at {scheduler} ({error}). Check that one runs "
                "there, and write its address as tcp://host:port."
            ) from None

    def lanes(self) -> list[Any]:
        if time.monotonic() > self._known[0] + 1:
            threads = self._threads()
            lanes = [(worker, i) for worker in sorted(threads) for i in range(threads[worker])]
            self._known = time.monotonic(), lanes
        return self._known[1]

    def submit(self, lane: Any, function: Callable[..., Any], *arguments: Any) -> Any:
        where = {"workers": [lane[0]], "allow_other_workers": True} if self._reused else {}
        return self.client.submit(function, *arguments, pure=False, **where)

    def wait(self, futures: Collection[Any]) -> None:
        """Wait until one future is done. Dask would wait for ever if every worker were lost."""
        while not any(future.done() for future in futures):
            time.sleep(_POLL_SECONDS)
            self.lanes()

    def has_died(self, error: BaseException) -> bool:
        return isinstance(error, import_extra("distributed").KilledWorker)

    def renew(self, lane: Any) -> None:
        """A cluster replaces its own workers."""

    def close(self) -> None:
        self.client.close()

    def _threads(self) -> dict[str, int]:
        try:
            while not (threads := self.client.nthreads()):
                self.client.wait_for_workers(1, timeout=4 * _PATIENCE_SECONDS)
            return dict(threads)
        except (OSError, RuntimeError):
            fault = "has no workers. Start a worker"
            if self.client.status != "running":
                fault = "is gone. Start it"
            raise ClusterError(
                f"The scheduler at {self._address} {fault}, and run this again. A benchmark "
                "resumes from the results that it has saved."
            ) from None


Team: TypeAlias = LocalProcesses | Cluster


def team_of(count: int, scheduler: str | None, reused: bool = True) -> Team:
    """The cluster at `scheduler`, or else `count` processes on this machine."""
    return LocalProcesses(count, reused) if scheduler is None else Cluster(scheduler, reused)


def as_completed(
    team: Team, function: Callable[[Any], Any], items: Sequence[Any]
) -> Generator[tuple[Any, Any], None, None]:
    """Each item with its result, or with the error that it raised, in the order of finishing.

    A lane whose process dies is renewed, so that a crash costs only its own item.
    """
    waiting, running = deque(items), dict[Any, tuple[Any, Any]]()
    while waiting or running:
        busy = [lane for lane, _ in running.values()]
        for lane in [lane for lane in team.lanes() if lane not in busy][: len(waiting)]:
            running[team.submit(lane, function, waiting[0])] = lane, waiting[0]
            waiting.popleft()
        team.wait(running)
        for future in [future for future in running if future.done()]:
            lane, item = running.pop(future)
            try:
                result = future.result()
            except Exception as error:
                if team.has_died(result := error):
                    team.renew(lane)
            yield item, result
