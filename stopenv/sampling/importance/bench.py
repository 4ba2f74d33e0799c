"""The setting of the trials that search for rare events: where they run, and their size."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from stopenv.core.process import Process
from stopenv.runtime.seeds import Seed
from stopenv.runtime.workers import Workers
from stopenv.sampling.importance.setbacks import Setback, on_extreme_draws

_ENTRIES = 4_000_000  # the most numbers in the states of one trial, over all its dates


@dataclass(frozen=True)
class Bench:
    """What the trials share. They are too short for threads, but they use any process pool."""

    process: Process
    work: int  # the simulator steps that a solve takes for each date
    seed: Seed
    workers: Workers

    def rows(self, share: float, fewest: int, most: int) -> int:
        """How many states a trial may advance at each date, for this `share` of a solve's work."""
        held = _ENTRIES / ((self.process.horizon + 1) * (self.process.width + 1))
        return int(max(min(share * self.work, held, most), fewest))

    def each(self, trial: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        """The trial's result for each item. It raises the first setback."""
        workers = self.workers if self.workers.pool else Workers()
        results = workers.parallel_map(partial(_tried, trial), items, self.process)
        for result in results:
            if isinstance(result, Setback):
                raise result
        return results


def _tried(trial: Callable[[Any], Any], item: Any) -> Any:
    """Run a trial. A setback is returned and not raised, since it is no failure of the worker."""
    try:
        with on_extreme_draws(), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return trial(item)
    except Setback as setback:
        return setback
