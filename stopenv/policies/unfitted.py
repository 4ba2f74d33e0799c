"""The warning that a user has asked a fitted policy about a state unlike any that it learned from.

The harness asks about such states on purpose, and scores the answers, so it gets no warning.
"""

import warnings
from contextvars import ContextVar

import numpy as np

from stopenv.core.graph import DecisionGraph
from stopenv.errors import StopEnvWarning
from stopenv.runtime.states import Array

# While a user's own call is being answered, this holds the graph of the agent's problem.
asked_by_user: ContextVar[DecisionGraph | None] = ContextVar("asked by the user", default=None)


def warn_of_unfitted(t: int, seen: Array) -> None:
    """Warn that the fit for date `t` had no training state near `seen`."""
    graph, state = asked_by_user.get(), np.array2string(seen, precision=6, threshold=8)
    # With no horizon, one fit serves all the later dates, so `t` is not the date that was asked.
    serves_later_dates = graph is not None and graph.date_of(t + 1) == t
    where = "(the state is the cause, not the date)" if serves_later_dates else f"at date {t}"
    warnings.warn(
        f"The policy was never fitted near {state} {where}, so its decision there may be wrong. "
        "Solve the problem again, starting from that state.",
        StopEnvWarning,
        stacklevel=1,
    )
