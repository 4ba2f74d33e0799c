"""Means with standard errors, accumulated in constant memory."""

import math
from dataclasses import dataclass

import numpy as np

from stopenv.runtime.states import Array

Z_95 = 1.959964
_FEW_PATHS = 20


@dataclass(frozen=True)
class Estimate:
    """A Monte Carlo mean and its standard error."""

    mean: float
    stderr: float

    def __str__(self) -> str:
        if not self.stderr > 1e-9 * abs(self.mean):
            return f"{self.mean:.7g} ± {self.stderr:.1g}"
        decimals = 1 - math.floor(math.log10(self.stderr))
        if not -3 <= decimals <= 9:
            exponent = math.floor(math.log10(max(abs(self.mean), self.stderr)))
            return f"{self.mean:.{max(exponent + decimals, 1)}e} ± {self.stderr:.1e}"
        return f"{self.mean:.{max(decimals, 0)}f} ± {self.stderr:.{max(decimals, 0)}f}"

    def covers(self, value: float) -> bool:
        """Whether `value` is in the 95% interval."""
        return abs(self.mean - value) <= Z_95 * self.stderr

    def to_dict(self) -> dict[str, float]:
        return {"mean": self.mean, "stderr": self.stderr}


class Tally:
    """The first four moments of a stream of samples."""

    def __init__(self) -> None:
        self.count = 0
        self._origin, self._unit = 0.0, 1.0
        self._sums = np.zeros(4)

    def add(self, samples: Array) -> None:
        if not self.count:  # measured from the first batch, so that large rewards lose no digits
            self._origin = float(np.median(samples))
            self._unit = float(np.abs(samples - self._origin).max()) or abs(self._origin) or 1.0
        x = (samples - self._origin) / self._unit
        squares = x * x
        self._sums += (x.sum(), squares.sum(), (squares * x).sum(), (squares * squares).sum())
        self.count += len(samples)

    def estimate(self) -> Estimate:
        first, second = self._sums[:2] / self.count
        variance = max(second - first**2, 0.0) / max(self.count - 1, 1)
        return Estimate(float(self._origin + self._unit * first), self._unit * math.sqrt(variance))

    def carriers(self) -> float:
        """About how many samples make up the variance."""
        m1, m2, m3, m4 = self._sums / self.count
        fourth = m4 - 4 * m3 * m1 + 6 * m2 * m1**2 - 3 * m1**4
        return float(self.count * (m2 - m1**2) ** 2 / fourth) if fourth > 0 else self.count


def few_paths_warning(upper: Tally, others: list[Tally], typical: float) -> list[str]:
    """A warning if a few paths carry an estimate that matters: the normal law then says little.

    `typical` is the size of an ordinary reward, by which to judge errors where the value is near 0.
    """
    scale = max(abs(upper.estimate().mean), typical)
    for tally in (upper, *others):
        few = tally.carriers() < min(_FEW_PATHS, tally.count / 50)
        if few and tally.estimate().stderr > 0.02 * scale:
            return [
                f"A few paths (about {max(tally.carriers(), 1):.0f} of {tally.count:,}) carry the "
                "estimate, as with a rare large prize or heavy tails, so the standard errors "
                "cannot be trusted. Use more paths, or pay the expected reward."
            ]
    return []
