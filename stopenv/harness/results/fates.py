"""What happened to each scored episode of a log under a policy."""

from typing import Any

import numpy as np

from stopenv.errors import StopEnvError
from stopenv.problems.replayed import Replayed
from stopenv.runtime.states import Array


def fates(log: Any, dates: Array | None) -> Any:
    """A data frame with a row for each of the scored episodes, which stopped at these `dates`."""
    import pandas

    if not isinstance(log, Replayed) or dates is None:
        raise StopEnvError("Only a log with one stop has a fixed set of episodes to list.")
    own = log.scored[: len(dates)]
    last = log.lengths[own] - 1
    is_censored = np.zeros(len(own), bool) if log.censored is None else log.censored[own]
    is_lost, ages, lives = dates > last, log.age(dates, own), log.age(last, own)
    has_failed = (dates == last) & ~is_censored
    return pandas.DataFrame(
        {
            "episode": own if log.names is None else [log.names[i] for i in own],
            "outcome": np.select([is_lost, has_failed], ["still running", "failed"], "stopped"),
            "age": log.origin + ages,
            "reward": np.where(is_lost, np.nan, log.reward(dates, own)),
            "failed": has_failed,
            "last_age": log.origin + lives,
            "life_left": np.where(is_censored, np.nan, lives - ages),
        }
    )
