"""The time by which a run must end. No other module reads the clock to decide anything."""

import math
import time
from dataclasses import dataclass


class OutOfTime(Exception):
    """The deadline passed before a piece of work was done."""


@dataclass(frozen=True)
class Deadline:
    at: float = math.inf  # on the monotonic clock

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
        """Raise `OutOfTime` if it has passed."""
        if self.has_passed():
            raise OutOfTime

    def earlier(self, seconds: float) -> "Deadline":
        return Deadline(self.at - seconds) if self else self

    def halfway(self) -> "Deadline":
        return self.earlier(self.seconds_left() / 2)


NEVER = Deadline()
