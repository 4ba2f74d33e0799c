"""What happened to each scored episode of a log under a policy."""

from collections.abc import Container
from typing import Any

import numpy as np

from stopenv.errors import StopEnvError
from stopenv.problems.replayed import Replayed, ages_at
from stopenv.runtime.states import Array


def episodes_frame(log: Any, dates: Array | None, measures: Container[str]) -> Any:
    """A data frame with a row for each of the scored episodes, which stopped at these `dates`."""
    import pandas

    if not isinstance(log, Replayed) or dates is None:
        raise StopEnvError(
            "Only the solution of a log with one stop has episodes to list. To see what this "
            "policy does, use plot()."
        )
    own = log.scored[: len(dates)]
    last = log.lengths[own] - 1
    is_censored = np.zeros(len(own), bool) if log.censored is None else log.censored[own]
    is_lost, ages, lives = dates > last, ages_at(log, dates, own), ages_at(log, last, own)
    has_ended = (dates == last) & ~is_censored
    knows_failures = _records_failures(log) or "failed" in measures
    ending = "failed" if knows_failures else "reached the end"
    frame = pandas.DataFrame(
        {
            "episode": own if log.names is None else [log.names[i] for i in own],
            "outcome": np.select([is_lost, has_ended], ["still running", ending], "stopped"),
            "age": log.origin + ages,
            "reward": np.where(is_lost, np.nan, log.reward(dates, own)),
            "failed": has_ended,
            "last_age": log.origin + lives,
            "life_left": np.where(is_censored, np.nan, lives - ages),
        }
    )
    return frame if knows_failures else frame.drop(columns="failed")


def _records_failures(log: Replayed) -> bool:
    """Whether the user has said that a last row is a failure. It may be only a deadline."""
    return log.censored is not None or "failure_reward" in (log.layout or {}).get("amounts", {})
