"""How long the real episodes of an ordinary env take, for a run under a time limit."""

import math
import time
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass, field

from stopenv.core.budget.time_limit import LIVE_RUN, TimeLimit


@dataclass
class EpisodeTimes:
    """Timings of episodes that were never stopped. They are used only under a time limit."""

    first_guess: float = 0.0  # the seconds of a step, until one has been timed
    _steps: int = 0
    _seconds: float = 0.0
    _lives: list[float] = field(default_factory=list)  # infinite where the end was not seen

    def timer(self) -> Callable[[int, bool], None]:
        """Start timing an episode. Then call the result with its steps and whether it has ended."""
        start = time.monotonic()

        def record(steps: int, has_ended: bool) -> None:
            self._seconds += time.monotonic() - start
            self._steps += steps + 1
            self._lives.append(steps if has_ended else math.inf)

        return record

    @property
    def step_seconds(self) -> float:
        return self._seconds / self._steps if self._steps else self.first_guess

    def episode_seconds(self, horizon: int) -> float:
        """The mean time of an episode that goes on to the horizon, unless it ends."""
        lives = self._lives_to(horizon)
        return self.step_seconds * sum(life + 1 for life in lives) / len(lives)

    def replay_seconds(self, horizon: int) -> float:
        """The mean time to play an episode again to each of its dates, and to stop there."""
        lives = self._lives_to(horizon)
        return self.step_seconds * sum((life + 1) * (life + 4) / 2 for life in lives) / len(lives)

    def longest_horizon(self, most: int, limit: TimeLimit) -> int:
        """The longest horizon, up to `most`, at which the smallest live run fits in the limit."""

        def is_too_long(horizon: int) -> bool:
            return not limit.has_room_for(LIVE_RUN.seconds(horizon, self.episode_seconds(horizon)))

        if most <= 1 or not limit or not is_too_long(most):
            return most
        return max(bisect_left(range(most), True, key=is_too_long) - 1, 1)

    def _lives_to(self, horizon: int) -> list[float]:
        return [min(life, horizon) for life in self._lives] or [horizon]
