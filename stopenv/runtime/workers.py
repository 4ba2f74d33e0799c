"""Threads and processes for chunks of work. Results come in order, and never depend on `jobs`."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any, Self, TypeVar

from stopenv.errors import StopEnvError
from stopenv.runtime import blas, limits
from stopenv.runtime.allocator import keep_freed_memory

if TYPE_CHECKING:
    from stopenv.runtime.pool import Counter, ProcessPool

Item = TypeVar("Item")
Result = TypeVar("Result")


def job_count(jobs: int | None) -> int:
    """The number of workers that `jobs` means.

    None and -1 mean every core that this process may use, which a container's quota can limit.
    """
    if jobs is None or jobs == -1:
        import joblib

        return int(joblib.cpu_count())
    return limits.whole("jobs", jobs, 1, limits.JOBS)


def spans(n: int, size: int) -> list[slice]:
    """`range(n)` in near-equal slices of at most `size`; an even number, to balance the cores."""
    pieces = -(-n // max(size, 1))
    pieces = min(n, pieces + pieces % 2) if pieces > 1 else 1
    return [slice(n * i // pieces, n * (i + 1) // pieces) for i in range(pieces)]


class Workers:
    """A pool of threads, open inside a `with` block. Outside one, work runs in the caller.

    `parallel_map` and `parallel_stream` may use a process pool instead.
    """

    def __init__(self, jobs: int | None = 1, scheduler: str | None = None) -> None:
        if not isinstance(scheduler, str | None):
            raise StopEnvError(
                "scheduler must be the address of a Dask scheduler, such as 'tcp://host:8786'; "
                f"got {scheduler!r}."
            )
        self.jobs, self.scheduler = job_count(jobs), scheduler
        self.pool: ProcessPool | None = None
        self._threads: ThreadPoolExecutor | None = None
        self._stack = ExitStack()
        self._blas: blas.Limit | None = None

    def __enter__(self) -> Self:
        self._blas = blas.Limit()
        self._stack.callback(self._blas.lift)
        self._limit_blas()
        keep_freed_memory()
        if self.jobs > 1:
            self._threads = ThreadPoolExecutor(self.jobs)
            self._stack.callback(self._threads.shutdown, cancel_futures=True)
        return self

    def __exit__(self, *error: object) -> None:
        self._threads = self._blas = self.pool = None
        self._stack.close()

    def with_processes(
        self, own: "Workers", known: Sequence[Any], confirm: Callable[[], None], most: int
    ) -> "Workers":
        """Give `own` a pool of processes that hold the `known` objects, and return it.

        If those cannot be pickled, a local run goes on without a pool. Each process takes memory,
        so no more are started than the `most` that the work can keep busy.
        """
        from stopenv.runtime import processes, serialisation
        from stopenv.runtime.pool import ProcessPool

        try:
            with serialisation.users_code_by_value():
                shared = serialisation.shared_objects(known, confirm)
        except Exception as error:
            if self.scheduler is None:
                return own
            raise StopEnvError(
                f"This problem cannot be sent to a cluster ({error}). Keep open files, locks and "
                "connections out of it."
            ) from None
        team = processes.team_of(min(self.jobs, most) - 1, self.scheduler)
        self._stack.callback(team.close)
        self._stack.callback(setattr, own, "pool", None)
        own.pool = ProcessPool(team, known, shared)
        return own

    def parallel_map(
        self, function: Callable[[Item], Result], items: Sequence[Item], counter: "Counter"
    ) -> list[Result]:
        """The results of `map`, from the process pool if there is one.

        The function's only effects must be its result and the `counter`'s steps.
        """
        return self.pool.map(function, items, counter) if self.pool else self.map(function, items)

    def parallel_stream(
        self, function: Callable[[Item], Result], items: Sequence[Item], counter: "Counter"
    ) -> Iterator[Result]:
        """The results of `stream`, on the same conditions as `parallel_map`."""
        if len(items) == 1:
            return iter(self.parallel_map(function, items, counter))
        return (
            self.pool.stream(function, items, counter)
            if self.pool
            else self.stream(function, items)
        )

    def _limit_blas(self) -> None:
        if self._blas:
            self._blas.renew()

    def _submit(self, function: Callable[..., Result], *arguments: Any) -> Future[Result]:
        assert self._threads and self._blas
        limit = self._blas

        def run() -> Result:
            limit.join()
            return function(*arguments)

        return self._threads.submit(run)

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        """The results in order.

        The caller takes a share too, since waking a thread costs as much as a small item.
        """
        self._limit_blas()
        work = list(items)
        if self._threads is None or len(work) < 2:
            return [function(item) for item in work]
        waiting, results = deque(enumerate(work)), {}

        def drain() -> None:
            try:
                while True:
                    try:
                        index, item = waiting.popleft()
                    except IndexError:
                        return
                    results[index] = function(item)
            finally:
                waiting.clear()  # after a failure or Ctrl-C, the others stop too

        futures = [self._submit(drain) for _ in range(min(self.jobs, len(work)) - 1)]
        drain()
        for future in futures:
            if not future.cancel():
                future.result()
        return [results[index] for index in range(len(work))]

    def stream(self, function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """A lazy `map` that holds only a few results at a time."""
        self._limit_blas()
        if self._threads is None:
            yield from map(function, items)
            return
        pending: deque[Future[Result]] = deque()
        try:
            for item in items:
                pending.append(self._submit(function, item))
                if len(pending) > self.jobs:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            for future in pending:
                future.cancel()
