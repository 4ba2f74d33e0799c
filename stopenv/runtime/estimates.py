"""Means with standard errors, accumulated in constant memory."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from stopenv.runtime.states import Array

Z_95 = 1.959964
RULED_OUT = 3.69  # an event that n samples all miss has a chance under this over n, at 97.5%
_ROUNDING = 1e-14
_UNPRINTED = 1e-13  # a number under this share of another is rounding error, and is not printed
_PRECISION = (
    1e-7  # of the quantiles behind quasi-random draws, as a share of the rewards' deviation
)
_SLIGHT = (
    1e-4  # of the rewards' deviation; only a fit that is exact where it was trained leaves less
)
_FEW_PATHS = 20  # that carry a variance, under which the normal law says little
_AUDIT_MARGINS = 2.5  # of a 95% interval; a true mean is that far out once in a million runs


@dataclass(frozen=True)
class Estimate:
    """A Monte Carlo mean and its standard error.

    It prints as `mean ± stderr`, rounded to two digits of the error.

    Parameters
    ----------
    mean : float
        The estimate.
    stderr : float
        Its standard error, which is 0 for an exact value.

    Attributes
    ----------
    interval : tuple of float
        The 95% confidence interval. It reaches at least 1.96 standard errors each way. It is wider
        on the side of any skew, and if few samples make up the variance.

    Examples
    --------
    >>> value = stopenv.Estimate(4.4781, 0.0012)
    >>> print(value, value.covers(4.478))
    4.4781 ± 0.0012 True
    """

    mean: float
    stderr: float
    # What the 95% interval needs below and above, beyond the normal law's.
    _allowance: tuple[float, float] = field(default=(0.0, 0.0), repr=False, compare=False)

    def __str__(self) -> str:
        if not self.stderr > _UNPRINTED * abs(self.mean):
            return _exact_text(self.mean)
        decimals = 1 - math.floor(math.log10(self.stderr))
        if not -3 <= decimals <= (9 if abs(self.mean) < 0.01 else 15):
            exponent = math.floor(math.log10(max(abs(self.mean), self.stderr)))
            return f"{self.mean:.{max(exponent + decimals, 1)}e} ± {self.stderr:.1e}"
        return f"{self.mean:.{max(decimals, 0)}f} ± {self.stderr:.{max(decimals, 0)}f}"

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% interval. It allows for skew, and for a variance that rests on few samples."""
        below, above = (Z_95 * self.stderr + extra for extra in self._allowance)
        return self.mean - below, self.mean + above

    def covers(self, value: float) -> bool:
        """Tell whether the 95% interval holds a value.

        Parameters
        ----------
        value : float
            The value to test, such as a known optimum.

        Returns
        -------
        bool
            Whether it lies in `interval`, ends included.
        """
        return self.interval[0] <= value <= self.interval[1]

    def to_dict(self) -> dict[str, float]:
        """Return the estimate as plain data.

        Returns
        -------
        dict
            Its `mean` and its `stderr`.
        """
        return {"mean": self.mean, "stderr": self.stderr}


def _exact_text(value: float) -> str:
    """A number with no sampling error: seven significant digits, and more if it is large."""
    digits = min(max(len(f"{abs(value):.0f}") + 3, 7), 15)
    return f"{value + 0.0:.{digits}g}"  # adding 0 turns -0 into 0


def without_rounding(estimate: Estimate, scale: float) -> Estimate:
    """The estimate to print, with 0 for what is only rounding error of numbers of size `scale`."""
    floor = _UNPRINTED * scale
    if estimate.stderr > floor:
        return estimate
    return Estimate(estimate.mean if abs(estimate.mean) > floor else 0.0, 0.0)


def with_interval(estimate: Estimate | None) -> dict[str, float] | None:
    """As a benchmark's results hold it."""
    if estimate is None:
        return None
    return estimate.to_dict() | dict(zip(("low", "high"), estimate.interval, strict=True))


def total(parts: Sequence[Estimate]) -> Estimate:
    """The sum of independent estimates. Their margins on each side add as deviations do."""
    if len(parts) == 1:
        return parts[0]
    stderr = math.hypot(*(part.stderr for part in parts))
    below, above = (
        math.hypot(*(Z_95 * part.stderr + part._allowance[side] for part in parts)) - Z_95 * stderr
        for side in (0, 1)
    )
    return Estimate(sum(part.mean for part in parts), stderr, (below, above))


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

    def estimate(self, unseen: float = 0.0) -> Estimate:
        """`unseen` is the size of an event that the samples may all have missed, if they agree.

        It also sets the numerical error that the interval allows for.
        """
        m1, m2, m3, _ = self._sums / self.count
        variance, mean = max(m2 - m1**2, 0.0), float(self._origin + self._unit * m1)
        stderr = self._unit * math.sqrt(variance / max(self.count - 1, 1))
        if self.is_constant(unseen):
            return Estimate(mean, stderr, (RULED_OUT / self.count * unseen,) * 2)
        # Student's law by its first terms, then Hall's (1992) cubic, which takes out the skew.
        freedom = min(2 * self.carriers(), self.count - 1)
        z = Z_95 + 2.372 / freedom + 2.822 / freedom**2
        skew = (m3 - 3 * m1 * m2 + 2 * m1**3) / variance**1.5 / math.sqrt(self.count)
        ends = np.array([z, -z])
        if abs(skew) > 1e-6:
            ends = 3 / skew * (np.cbrt(1 + skew * (ends - skew / 6)) - 1)
        below, above = (np.maximum(np.abs(ends), z) - Z_95) * stderr + _PRECISION * unseen
        return Estimate(mean, stderr, (float(below), float(above)))

    def is_constant(self, size: float = 0.0) -> bool:
        """Whether the samples differ only by the rounding of numbers of their own or this `size`.

        So they do if a few differ by next to nothing: those say no more about what was not met.
        """
        first, second = self._sums[:2] / self.count
        deviation = self._unit * math.sqrt(max(second - first**2, 0.0))
        rounding = 1e3 * _ROUNDING * max(abs(self._origin), size) + 1e-30 * self._unit
        is_slight = deviation <= _SLIGHT * size and self.carriers() < _FEW_PATHS
        return bool(deviation <= rounding or is_slight)

    def carriers(self) -> float:
        """About how many samples make up the variance."""
        m1, m2, m3, m4 = self._sums / self.count
        fourth = m4 - 4 * m3 * m1 + 6 * m2 * m1**2 - 3 * m1**4
        return float(self.count * (m2 - m1**2) ** 2 / fourth) if fourth > 0 else self.count


class SerialTally(Tally):
    """For samples in order, each of which may depend on the `overlap` before it.

    The variance comes from their slowest cosine waves (Lazarus, Lewis, Stock and Watson 2018).
    """

    def __init__(self, overlap: int) -> None:
        super().__init__()
        self._overlap, self._parts = overlap, list[Array]()

    def add(self, samples: Array) -> None:
        super().add(samples)
        self._parts.append(samples)

    def estimate(self, unseen: float = 0.0) -> Estimate:
        """Student's factor for so few waves is part of the standard error."""
        from scipy.fft import dct
        from scipy.special import stdtrit

        plain, n = super().estimate(unseen), self.count
        if self.is_constant(unseen):
            return plain
        waves = max(min(int(n / (2.5 * self._overlap)), int(0.4 * n ** (2 / 3))), 1)
        slow = dct(np.concatenate(self._parts) - plain.mean, norm="ortho")[1 : 1 + waves]
        factor = float(stdtrit(waves, 0.975)) / Z_95
        return Estimate(plain.mean, math.sqrt(np.mean(slow**2) / n) * factor)


def tally_for(overlap: int) -> Tally:
    return Tally() if overlap == 1 else SerialTally(overlap)


def unseen_size(plain: list[Estimate], paths: int, draws: bool, deviation: float) -> float:
    """The deviation of the `plain` rewards that agents earned.

    If paths draw and yet agree, it is the `deviation` of all rewards, or else their size or 1.
    """
    deviation, size = (
        max(e.stderr for e in plain) * math.sqrt(paths),
        max(abs(e.mean) for e in plain),
    )
    if deviation > 1e-12 * size:
        return deviation
    return (deviation if deviation > 1e-12 * size else size or 1.0) * draws


def span_text(low: float, high: float) -> str:
    """An interval as text, with both ends rounded to the second digit of its width."""
    size = max(abs(low), abs(high))
    if not _UNPRINTED * size < high - low < math.inf:
        return f"{_exact_text(low)} to {_exact_text(high)}"
    decimals = 1 - math.floor(math.log10(high - low))
    if 1e-5 < size < 1e12:
        return " to ".join(f"{end:.{max(decimals, 0)}f}" for end in (low, high))
    digits = max(decimals + math.floor(math.log10(size)), 1)
    return f"{low:.{digits}e} to {high:.{digits}e}"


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


def control_warning(name: str, control: Tally, unseen: float, typical: float) -> list[str]:
    """A warning if the `control` variate's mean is not 0 within its noise, as it has to be.

    `unseen` is the size of an event that every path may have missed, and `typical` a reward's.
    """
    found = control.estimate()
    margin = found.mean - found.interval[0] if found.mean > 0 else found.interval[1] - found.mean
    slack = RULED_OUT / control.count * unseen + 1e3 * _ROUNDING * typical
    if abs(found.mean) <= _AUDIT_MARGINS * margin + slack:
        return []
    return [
        f"DO NOT TRUST THIS RESULT. The control variate of {name} must have a mean of 0, but it "
        f"has {found}. Either an event that the paths never met carries part of the value, or "
        "inner samples do not have the law of real steps; `stopenv check` looks for the second."
    ]


def scaled_counts(counts: Array, factor: float) -> list[int]:
    """Whole numbers near `factor * counts`, whose sum is that of those rounded."""
    return np.diff(np.rint(factor * np.cumsum(counts)), prepend=0).astype(int).tolist()
