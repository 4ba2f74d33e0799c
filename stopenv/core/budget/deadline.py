"""The time by which a piece of work must end."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace

_FIRST_SHARE = 0.2  # the share of the time left for a first portion, whose cost is only forecast
_GROWTH = 2  # a later portion is at most this many times all the earlier ones together


class OutOfTime(Exception):
    """The deadline passed before a piece of work was done."""


@dataclass(frozen=True)
class Deadline:
    """A point in time. It is false in an `if` when it never comes."""

    at: float = math.inf  # on the monotonic clock
    is_firm: bool = True  # whether work that cannot end early is given up when it passes

    @classmethod
    def after(cls, seconds: float | None) -> "Deadline":
        return cls(time.monotonic() + seconds) if seconds else NEVER

    def __bool__(self) -> bool:
        return math.isfinite(self.at)

    def seconds_left(self) -> float:
        return self.at - time.monotonic() if self else math.inf

    def has_passed(self) -> bool:
        return self.seconds_left() < 0

    def require(self) -> None:
        """Raise `OutOfTime` if it has passed, and is firm."""
        if self.is_firm and self.has_passed():
            raise OutOfTime

    def earlier(self, seconds: float) -> "Deadline":
        return replace(self, at=self.at - seconds) if self else self

    def halfway(self) -> "Deadline":
        return self.share(0.5)

    def share(self, share: float) -> "Deadline":
        """The time at which this share of what is left will have gone."""
        return self.earlier((1 - share) * self.seconds_left())

    def portions(self, n: int, fewest: int, each: float = math.inf) -> Iterator[int]:
        """Split `n` items into growing portions, as long as the pace so far finishes them in time.

        The first portion always comes. It has `fewest` items, or more if there is ample time at a
        forecast of `each` seconds an item. With no deadline it has all `n`.
        """
        before, done = self.seconds_left(), 0
        size = int(min(max(_FIRST_SHARE * before / each, fewest), n)) if self else n
        while size > 0 and not (done and self.has_passed()):
            yield size
            done, left = done + size, self.seconds_left()
            spent = before - left if self else 0.0
            size = int(
                min(n - done, _GROWTH * done, done * left / spent if spent > 0 else math.inf)
            )


NEVER = Deadline()
