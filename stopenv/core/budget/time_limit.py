"""How a time limit is shared out on an ordinary env, where even a small run may not fit in it.

The examination of the env gets a share. The run then takes the tightest kind of bound whose
smallest samples fit. Without inner samples no sample has a fixed least size: each ends at a
deadline.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import TypeVar

from stopenv.core.budget.deadline import NEVER, Deadline
from stopenv.runtime import clock

Item = TypeVar("Item")

SHORTEST_SECONDS = 5.0  # a shorter limit would cut a quick env's least work, and save little
_EXAMINATION_SHARE = 0.4
_GRACE = 0.12  # the limit may be overrun by this share, rather than score too few paths
_ROOM = 0.7  # the least work may take this share of the time left, since its cost is a forecast


@dataclass(frozen=True)
class LeastWork:
    """What a piece of work takes at its smallest sizes."""

    paths: int  # whole paths, with their inner samples counted as paths
    paid: int  # those on which every date's reward is found
    seconds_per_date: float  # the time of stopenv's own work, as measured

    def seconds(self, horizon: int, path: float, pay: float = 0.0) -> float:
        """`path` and `pay` are the seconds to draw one whole path, and to find its rewards."""
        return self.paths * path + self.paid * pay + (horizon + 1) * self.seconds_per_date


# A whole run: its summary, its fit, its scores, and any real episodes that check those.
LIVE_RUN = LeastWork(30, 0, 4e-3)
HINDSIGHT_RUN = LeastWork(150, 80, 8e-3)
INNER_RUN = LeastWork(600, 120, 2e-2)
SEARCH = LeastWork(400, 400, 5e-3)  # for rare events
REAL_EPISODES = 30  # this many real episodes check a score, however long they take


@dataclass
class TimeLimit:
    """The time limit of one solve. Without a limit it is false in an `if`, and cuts nothing."""

    seconds: float = math.inf
    end: Deadline = NEVER
    cuts: list[str] = field(default_factory=list)  # the work that it has cut short
    episode_seconds: float = 0.0  # the time of a real episode, once the env has been examined
    _own_start: float = 0.0  # on the clock that leaves out the waits for a core

    @classmethod
    def starting(cls, seconds: float | None) -> "TimeLimit":
        if not seconds:
            return cls()
        seconds = max(seconds, SHORTEST_SECONDS)
        return cls(seconds, Deadline.after(seconds), _own_start=clock.own_seconds())

    def __bool__(self) -> bool:
        return bool(self.end)

    @property
    def examination(self) -> Deadline:
        """The end of the examination of the env."""
        return self.end.earlier((1 - _EXAMINATION_SHARE) * self.seconds)

    @property
    def latest(self) -> Deadline:
        """The time up to which the first few paths of a score are still drawn."""
        return self.end.earlier(-_GRACE * self.seconds)

    def crowding(self) -> float:
        """The factor by which the work so far was slowed by having to share its core."""
        own = clock.own_seconds() - self._own_start if self else 0.0
        return max((self.seconds - self.end.seconds_left()) / own, 1.0) if own > 0 else 1.0

    def has_room_for(self, seconds: float, share: float = _ROOM) -> bool:
        """Whether work of so many seconds would take at most this share of the time left."""
        return not self or seconds <= share * self.end.seconds_left()

    def examines(self, seconds: float) -> bool:
        """Whether work of so many seconds would be done by the end of the examination."""
        return not self or seconds <= self.examination.seconds_left()

    def after(self, share: float) -> Deadline:
        """The time at which this share of the limit will have gone by from now."""
        return Deadline.after(share * self.seconds) if self else NEVER

    def some(self, items: Iterable[Item], share: float, fewest: int) -> Iterator[Item]:
        """The first `fewest` items, and further ones until this share of the limit has gone by."""
        end = self.after(share)
        for count, item in enumerate(items):
            if count >= fewest and end.has_passed():
                return
            yield item

    def cut_short(self, work: str) -> None:
        """Record that the limit cut this `work` short, for the result's note."""
        if self and work not in self.cuts:
            self.cuts.append(work)

    def notes(self) -> list[str]:
        if not self.cuts:
            return []
        *others, last = self.cuts
        listed = f"{', '.join(others)} and {last}" if others else last
        return [f"The time limit cut short {listed}."]
