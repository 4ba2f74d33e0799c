"""A parallel map over processes. A call's result does not depend on which process runs it."""

import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

from stopenv.errors import ClusterError
from stopenv.runtime import serialisation
from stopenv.runtime.processes import Cluster, LocalProcesses, Team

_AHEAD = 3  # the results for each lane that may be computed before they are wanted


class Counter(Protocol):
    """A count of simulator steps, to which those of other processes are added."""

    steps: int

    def count(self, steps: int) -> None: ...


@dataclass
class _Sent:
    """A call that has been sent to a lane."""

    lane: Any
    future: Any
    message: bytes
    here: Callable[[], list[Any]]  # the same work, for this process


def _run(
    function: Callable[[Any], Any], items: list[Any], counter: Counter
) -> tuple[list[Any], int]:
    before = counter.steps
    return [function(item) for item in items], counter.steps - before


class ProcessPool:
    """Runs calls on a team whose workers each hold a copy of the `known` objects.

    Beside `LocalProcesses`, this process takes a share of the work, and does not wait for them to
    start. A call that fails in a worker is run again here, so that the user sees the original
    error with its traceback.
    """

    def __init__(self, team: Team, known: Sequence[Any], shared: bytes) -> None:
        self._team, self._known, self._shared, self._key = team, known, shared, uuid.uuid4().hex
        self._local = isinstance(team, LocalProcesses)
        self._loading = {
            lane: team.submit(lane, serialisation.serve, self._key, None, shared)
            for lane in team.lanes()
        }

    def map(
        self, function: Callable[[Any], Any], items: Sequence[Any], counter: Counter
    ) -> list[Any]:
        """The results in order. A lane always gets the same items, as it may cache their data."""
        lanes = self._lanes()
        n, shares = len(items), len(lanes) + self._local
        parts = [items[n * i // shares : n * (i + 1) // shares] for i in range(shares)]
        pairs = zip(lanes, parts, strict=False)
        sent = [self._send(lane, function, part, counter) for lane, part in pairs if len(part)]
        own = [function(item) for item in parts[-1]] if self._local else []
        return [result for each in sent for result in self._receive(each, counter)] + own

    def stream(
        self, function: Callable[[Any], Any], items: Sequence[Any], counter: Counter
    ) -> Iterator[Any]:
        """The results in order, as they come. Each item goes to a lane that is free."""
        sent: dict[int, _Sent] = {}
        done: dict[int, Any] = {}
        unstarted = deque(range(len(items)))
        for index in range(len(items)):
            while index not in done:
                lanes = self._lanes()
                end = index + _AHEAD * (len(lanes) + 1)  # or results would pile up
                for lane in self._takers(lanes, sent.values(), len(unstarted)):
                    if unstarted[0] < end:
                        i = unstarted.popleft()
                        sent[i] = self._send(lane, function, [items[i]], counter)
                running = {i: each.future for i, each in sent.items() if not each.future.done()}
                if index in sent and index not in running:
                    (done[index],) = self._receive(sent.pop(index), counter)
                elif self._local and unstarted and unstarted[0] < end:
                    i = unstarted.popleft()
                    done[i] = function(items[i])
                elif running:
                    self._team.wait(list(running.values()))
            yield done.pop(index)

    def _takers(self, lanes: list[Any], sent: Iterable[_Sent], left: int) -> list[Any]:
        """The lanes to send a call to: idle ones, then a second call each if plenty are `left`."""
        busy = [each.lane for each in sent if not each.future.done()]
        idle = [lane for lane in lanes if lane not in busy]
        second = [lane for lane in lanes if busy.count(lane) < 2]
        left -= self._local  # this process takes the last
        return idle[: max(left, 0)] + second[: max(left - len(idle) - len(lanes), 0)]

    def _lanes(self) -> list[Any]:
        """The lanes that are ready. A local process that could not load the problem is dropped."""
        for lane, future in list(self._loading.items()):
            if isinstance(self._team, Cluster):
                self._team.wait([future])
            if future.done() and (error := self._loading.pop(lane).exception()):
                if isinstance(self._team, Cluster):
                    raise ClusterError(f"A worker of the cluster cannot run this problem: {error}")
                self._team.drop(lane)
        return [lane for lane in self._team.lanes() if lane not in self._loading]

    def _send(
        self, lane: Any, function: Callable[[Any], Any], items: Sequence[Any], counter: Counter
    ) -> _Sent:
        message = serialisation.packed(partial(_run, function, list(items), counter), self._known)
        future = self._team.submit(lane, serialisation.serve, self._key, message)
        return _Sent(lane, future, message, lambda: [function(item) for item in items])

    def _receive(self, sent: _Sent, counter: Counter) -> list[Any]:
        team, future = self._team, sent.future
        try:
            team.wait([future])
            if (answer := future.result()) is None:  # a worker that is new to this run
                future = team.submit(
                    sent.lane, serialisation.serve, self._key, sent.message, self._shared
                )
                team.wait([future])
                answer = future.result()
            results, steps = serialisation.unpacked(answer, self._known)
        except Exception:
            if isinstance(team, LocalProcesses):
                team.drop(sent.lane)
            elif not future.done():  # no worker is left
                raise
            return sent.here()
        counter.count(steps)
        return list(results)
