"""The time by which a run must end. No other module reads the clock to decide anything."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace

_FIRST_SHARE = 0.2  # of the time left, for a portion whose size rests only on a forecast
_GROWTH = 2  # times all the portions so far, whose pace stands for that of the next


class OutOfTime(Exception):
    """The deadline passed before a piece of work was done."""


@dataclass(frozen=True)
class Deadline:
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
        """`n` in portions that grow, as long as the pace so far has them done in time.

        The first always comes. It has the `fewest`, or more if a forecast of the seconds of `each`
        allows that with room to spare. With no deadline it is all `n`.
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
