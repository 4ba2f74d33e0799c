"""The timings of a problem's code: the only way in which the clock reaches a sample size.

Work is planned from counts, which are the same on any machine. A timing takes the place of a count
only where the planned work would take over `PATIENCE` times the time that it is allowed. Every such
choice depends on counts and timings alone, so a run that is given the same timings makes it again.
"""

from dataclasses import dataclass, field
from typing import Any

from stopenv.core.budget.time_limit import TimeLimit
from stopenv.errors import StopEnvError
from stopenv.runtime import clock

PATIENCE = 10
# What is timed. A batched problem has only the first.
STEP, COPIED_STEP, STOP = _KINDS = range(3)
_SECONDS_TO_COPY = 2e-5  # a run adds this to each step of an env, so a cheaper step is never slow


@dataclass
class Pace:
    """The seconds that each kind of call takes, as they were measured once or given by the user."""

    timings: dict[int, float] = field(default_factory=dict)
    is_given: bool = False
    set_sizes: bool = False  # whether a timing has taken the place of a count
    limit: TimeLimit = field(default_factory=TimeLimit)  # only for one solve of an ordinary env

    @classmethod
    def given(cls, timings: Any) -> "Pace | None":
        """The pace from the user's `timings`. Their last number stands for any that are missing."""
        from stopenv.plugins.parameters import NonNegative, plain, validated

        if timings is None:
            return None
        listed = timings if isinstance(timings := plain(timings), list) else [timings]
        if not 1 <= len(listed) <= len(_KINDS):
            raise StopEnvError(
                f"timings should be the seconds of a step, or up to {len(_KINDS)} numbers as a "
                f"result's note gives them; got {timings!r:.80}."
            )
        seconds = [validated("timings", NonNegative, each) for each in listed]
        return cls({kind: seconds[min(kind, len(seconds) - 1)] for kind in _KINDS}, is_given=True)

    def keep(self, kind: int, seconds: float) -> float:
        """Return any earlier timing of this kind, or else keep `seconds`, rounded for typing."""
        return self.timings.setdefault(kind, float(f"{clock.rounded(seconds, steps=2):.2g}"))

    def for_examining(self, counted: float, timed: float) -> float:
        """The cost of a step for the examination of an env, which precedes the plan of a run.

        It is the timed cost if that is over `PATIENCE` times the counted one, since a run that was
        planned from the count would overrun its time by the same factor.
        """
        if self.limit:
            return max(counted, timed)
        is_too_slow = timed > PATIENCE * (counted + _SECONDS_TO_COPY)
        self.set_sizes |= is_too_slow
        return timed if is_too_slow else counted

    def parameter(self) -> list[float]:
        """The value of `timings` that would reproduce this pace."""
        return [self.timings.get(kind, 0.0) for kind in range(max(self.timings, default=0) + 1)]

    def notes(self, name: str) -> list[str]:
        """A note for the result, if the clock has set a sample size."""
        if self.is_given or not self.set_sizes:
            return []
        numbers = ",".join(f"{seconds:g}" for seconds in self.parameter())
        value = f"[{numbers}]" if "," in numbers else numbers
        return [
            f"The clock set the sample sizes, because {name} is so slow that the run would have "
            "taken over ten times as long as its effort allows. To repeat the run exactly, use "
            f"stopenv.make(env, timings={value}) in Python, or --set 'timings={value}' on the "
            "command line."
        ]
