"""The warning that a user has asked a fitted policy about a state unlike any that it learned from.

The harness asks about such states on purpose, and scores the answers, so it gets no warning.
"""

import warnings
from contextvars import ContextVar

import numpy as np

from stopenv.errors import StopEnvWarning
from stopenv.runtime.states import Array

asked_by_user: ContextVar[bool] = ContextVar("asked by the user", default=False)


def warn_of_unfitted(t: int, seen: Array) -> None:
    warnings.warn(
        f"The policy was never fitted near {np.array2string(seen, precision=6, threshold=8)} at "
        f"date {t}, so its decision there may be wrong. Solve the problem again from that state.",
        StopEnvWarning,
        stacklevel=1,
    )
