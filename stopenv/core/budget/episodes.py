"""How many plain episodes to score beside the paths that carry the upper bound.

Inner samples cannot average a hidden cause away, but more episodes can. A plain episode has no
inner samples and ends when the last agent stops, so it costs a small part of a whole path.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from stopenv.core.budget import effort
from stopenv.core.budget.chunks import is_slow, most_paths
from stopenv.core.process import Process
from stopenv.core.scoring import Played
from stopenv.runtime import clock
from stopenv.runtime.seeds import Seed
from stopenv.runtime.states import State

# The work on plain episodes, as a share of that on the paths. The latter is about a quarter of a
# run, or a third if there is no martingale to fit.
_SHARE, _SHARE_IN_HINDSIGHT = 1.1, 0.9
_CHUNK_SECONDS = 0.25  # chunks are short, since a deadline is checked only between them
_SECONDS_PER_DECISION = 2e-6  # for one agent on one episode of a batch
_COUNTED_SECONDS, _MOST_COUNTED = 0.03, 16  # bounds on the episodes whose starts are counted


def gains_from_episodes(process: Process) -> bool:
    """Whether paths are expensive, and have noise that inner samples cannot remove."""
    is_limited = process.workload.episodes is not None
    hides = process.upper_kind is not None and not process.hides_nothing
    return hides and not is_limited and is_slow(process)


class EpisodeBudget:
    """Sizes the plain episodes, from counts of how far the agents went on the paths."""

    def __init__(self, process: Process, inner: int) -> None:
        self._process, self._inner, self._paths = process, inner, 0
        # Numbers of dates, summed over the paths.
        self._live = 0  # until the episode ended by itself
        self._reached = 0  # until its last agent stopped
        self._stops = 0  # on which some agent stopped
        self._decisions = 0  # on which an agent was asked, for each agent

    def note(self, path: list[State], plays: Sequence[Played]) -> None:
        """Record a chunk of paths, with each agent's play on it."""
        process, n = self._process, len(plays[0].rewards)
        ended = (process.has_ended(t, state) for t, state in enumerate(path[:-1]))
        self._live += n + sum(n if each is None else int(np.sum(~each)) for each in ended)
        dates = np.vstack([played.dates for played in plays]).clip(max=process.horizon)
        self._reached += n + int(dates.max(axis=0).sum())
        self._stops += n + int(np.count_nonzero(np.diff(np.sort(dates, axis=0), axis=0)))
        self._decisions += sum(played.decisions(process.graph) for played in plays)
        self._paths += n

    def episodes(self) -> int:
        """The number of plain episodes that go with all the paths so far."""
        (step, reward), dates = effort.valued_costs(self._process), self._process.horizon + 1
        path = dates * ((self._inner + 1 + bool(self._inner)) * step + reward)
        share = _SHARE if self._process.continues else _SHARE_IN_HINDSIGHT
        return int(share * self._paths * path / self._episode_seconds())

    def chunk(self) -> int:
        """The number of episodes to play at once."""
        size = int(_CHUNK_SECONDS / self._episode_seconds())
        return min(max(size, 1), most_paths(self._process))

    def _episode_seconds(self) -> float:
        """The counted time of one plain episode.

        The problem's costs are means over all the dates of a path, but only the dates before the
        episode ends take any time.
        """
        (step, reward), dates = effort.valued_costs(self._process), self._process.horizon + 1
        walked = self._start_share + (1 - self._start_share) * min(self._reached / self._live, 1)
        deciding = _SECONDS_PER_DECISION * self._decisions / self._paths
        return dates * (walked * step + self._stops / self._live * reward) + deciding

    @cached_property
    def _start_share(self) -> float:
        """The share of a path's cost that is in its start. It is 1 if that draws the future."""
        plain, dates = self._process.plain.again(), self._process.horizon + 1
        more = int(np.clip(_COUNTED_SECONDS / (dates * effort.costs(plain)[0]), 1, _MOST_COUNTED))

        def counted(n: int) -> float:
            return clock.counted_seconds(lambda: plain.initial(n, Seed(0).rng("start")))

        start = clock.rounded((counted(1 + more) - counted(1)) / more)
        return min(start / (dates * plain.counted_costs()[0]), 1.0)
