"""Bringing any rewards into [0, 1] for the paper's schedule: rescaling, truncation and shift."""

import math
import warnings
from dataclasses import dataclass
from fractions import Fraction
from typing import Annotated

import numpy as np
from pydantic import Field

from stopenv.errors import StopEnvError, StopEnvWarning
from stopenv.expansion.nested.schedule import Count
from stopenv.plugins.parameters import Checked, Pair, Positive, Share
from stopenv.problems.problem import Problem
from stopenv.problems.simulator import Simulator
from stopenv.problems.totals import in_totals
from stopenv.runtime import states
from stopenv.runtime.seeds import Seed
from stopenv.runtime.states import Array, State

# The work of a pilot sample, in simulator calls times the width of a state.
_PILOT_CALLS = 2_000_000
_FEWEST_PILOT, _MOST_PILOT = 20, 20_000  # paths in a pilot sample


@dataclass
class Guarantee(Checked):
    """A request for the paper's own depths and sample sizes, which guarantee an accuracy.

    The error is then at most `epsilon`, with probability `1 - delta`. Pass it to `expand`,
    `estimate_z` or `GuaranteedPolicy`. These sample sizes are out of reach for almost anything but
    `B^2`, so count the cost first with `simulator_calls` or `expand(count_only=True)`.

    Parameters
    ----------
    epsilon : float
        The error, strictly between 0 and 1. With `reward_range` it is a share of that range
        (Theorems 3 and 4). Otherwise the rewards are truncated, and it is a share of the optimum
        (Theorems 5 and 6).
    delta : float, default 0.05
        The probability of a larger error, strictly between 0 and 1.
    reward_range : pair of float, optional
        `(low, high)`, between which every reward lies.
    moments : pair of float, optional
        For unbounded rewards, the paper's `M_1` and `M_2`: the mean and the mean square of a path's
        greatest reward. Both must be positive.
    shift_paths : int, default 100
        For unbounded rewards that can be negative, the number of inner samples that estimate the
        shift `E[min_s Z_s | F_t]` of section EC.6. From 1 to 10,000.

    Raises
    ------
    StopEnvError
        If a value is out of range, or both `reward_range` and `moments` are given.

    Notes
    -----
    Without `reward_range`, the guarantee is void if `moments` is missing or a reward is negative,
    since the moments or the shift must then be estimated. A run warns of that.

    Examples
    --------
    >>> from stopenv.expansion import Guarantee
    >>> Guarantee(epsilon=0.1, reward_range=(0, 1)).delta
    0.05
    """

    epsilon: Share
    delta: Share = 0.05
    reward_range: Pair | None = None
    moments: Annotated[list[Positive], Field(min_length=2, max_length=2)] | None = None
    shift_paths: Annotated[int, Field(ge=1, le=10_000)] = 100

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.reward_range and self.moments:
            raise StopEnvError(
                "Give `reward_range` for bounded rewards or `moments` for unbounded ones, not both."
            )
        if self.reward_range and self.reward_range[0] >= self.reward_range[1]:
            raise StopEnvError(
                f"reward_range must be [low, high] with low < high; got {self.reward_range}."
            )
        if self.moments and self.moments[1] < self.moments[0] ** 2 * (1 - 1e-12):
            raise StopEnvError(
                "moments must be [mean, mean square], and a mean square cannot be under the "
                f"square of the mean; got {self.moments}."
            )


class Shifted(Problem):
    """The problem of EC.6, whose reward `Z_t - E[min_s Z_s | F_t]` is never negative.

    A state holds the original state, its least reward so far, and the estimate of that expectation.
    """

    def __init__(self, base: Simulator, samples: int) -> None:
        self._base, self.samples, self.horizon = base, samples, base.horizon

    def initial(self, n: int, rng: np.random.Generator) -> State:
        return self.lift(0, self._base.initial(n, rng), None, rng)

    def advance(self, t: int, state: State, rng: np.random.Generator) -> State:
        return self.lift(t + 1, self._base.consume(t, state[0], rng), state, rng)

    def reward(self, t: int, state: State) -> Array:
        return np.maximum(self._base.reward(t, state[0]) - state[2], 0.0)  # clips rounding errors

    def may_stop(self, t: int, state: State) -> Array:
        return self._base.allowed(t, state[0])

    def observe(self, t: int, state: State) -> Array:
        return self._base.seen(t, state[0])

    def lift(self, t: int, state: State, before: State | None, rng: np.random.Generator) -> State:
        """An original state as one of this problem, given this problem's state a date `before`."""
        reward = self._base.reward(t, state)
        least = reward if before is None else np.minimum(reward, before[1])
        total = np.zeros(len(least))
        for _ in range(self.samples):
            future = [self._base.reward(*step) for step in self._base.walk(t, state, rng)]
            total += np.minimum(least, np.min(future, axis=0))
        return state, least, total / self.samples


class Rescaled(Problem):
    """`Z_U` of EC.4.6.1: the reward `(Z_t - low) / span`, capped at 1 if `truncate` is set."""

    def __init__(self, base: Problem, low: float, span: float, truncate: bool) -> None:
        self._base, self._low, self._span, self._truncate = Simulator(base), low, span, truncate
        self.horizon = base.horizon

    def initial(self, n: int, rng: np.random.Generator) -> State:
        return self._base.initial(n, rng)

    def advance(self, t: int, state: State, rng: np.random.Generator) -> State:
        return self._base.consume(t, state, rng)

    def reward(self, t: int, state: State) -> Array:
        reward = self._base.reward(t, state)
        unit = (reward - self._low) / self._span
        if (outside := (unit < -1e-12) | ((unit > 1 + 1e-12) & (not self._truncate))).any():
            raise StopEnvError(
                f"A reward of {reward[outside][0]:g} at date {t} is outside the range that the "
                "guarantee assumes. Give a reward_range that holds every reward."
            )
        # With no reward under 0, a stop that pays 0 is as good as forbidden.
        return unit.clip(0, 1) * self._base.allowed(t, state)

    def observe(self, t: int, state: State) -> Array:
        return self._base.seen(t, state)


@dataclass(frozen=True)
class UnitProblem:
    """A problem with rewards in [0, 1]. The original's value is `offset + span *` its value."""

    process: Simulator
    offset: float
    span: float
    epsilon: Fraction  # what the guarantee asks of this problem
    delta: Fraction
    shifted: Shifted | None

    @property
    def count(self) -> Count:
        horizon, samples = self.process.horizon, self.shifted.samples if self.shifted else 0

        def oracle(t: int) -> int:
            left = horizon - t
            return min(left, horizon) + samples * left * (left - 1) // 2

        return Count(horizon, oracle)

    def lift(self, history: list[State], rng: np.random.Generator) -> list[State]:
        """The original problem's history as this one's."""
        if self.shifted is None:
            return history
        lifted: list[State] = []
        for t, state in enumerate(history):
            lifted.append(self.shifted.lift(t, state, lifted[-1] if t else None, rng))
        return lifted


def to_unit(process: Simulator, guarantee: Guarantee, seed: Seed) -> UnitProblem:
    """The problem with rewards in [0, 1] on which the paper's algorithms meet `guarantee`.

    To convert a history of `process` to one of this problem, apply `totalled` and then `lift`.
    """
    process = in_totals(process.plain.again())
    epsilon, delta = Fraction(str(guarantee.epsilon)), Fraction(str(guarantee.delta))
    if guarantee.reward_range:
        low, high = guarantee.reward_range
        unit = Simulator(Rescaled(process.problem, low, high - low, truncate=False))
        return UnitProblem(unit, low, high - low, epsilon, delta, None)

    problem, shifted, offset = process.problem, None, 0.0
    rewards = _pilot(problem, 1, seed.rng("signs"))
    if rewards.min() < 0:
        _warn(
            "Some rewards are negative, so they must be shifted by an expectation that the paper "
            "takes to be exact. Estimating it voids the guarantee. If the rewards are bounded, "
            "give `reward_range`."
        )
        problem = shifted = Shifted(Simulator(problem), guarantee.shift_paths)
        offset = float(rewards.min(axis=0).mean())
    if guarantee.moments:
        first, second = guarantee.moments
    else:
        _warn(
            "The moments of the greatest reward were estimated from a sample, which voids the "
            "guarantee. Give `moments`, or `reward_range` if the rewards are bounded."
        )
        if shifted:
            rewards = _pilot(
                shifted, guarantee.shift_paths * (problem.horizon + 1), seed.rng("moments")
            )
        first, second = (float(np.mean(rewards.max(axis=0) ** power)) for power in (1, 2))
        if not first:
            raise StopEnvError(
                "The moments of the greatest reward cannot be estimated, since no sampled path had "
                "a positive reward. Give `reward_range` or `moments`."
            )
    gamma = second / first**2
    level = 13.5**2 * gamma**3 * first / guarantee.epsilon / guarantee.epsilon  # U^epsilon
    if not math.isfinite(level):
        raise StopEnvError(
            "With these moments and this epsilon, the level at which the paper truncates rewards "
            "overflows. Give `reward_range`, or use the fitted method with no guarantee."
        )
    unit = Simulator(Rescaled(problem, 0.0, level, truncate=True))
    finer = epsilon**3 * Fraction(8, 27**3) / Fraction(gamma) ** 4
    return UnitProblem(unit, offset, level, finer, delta, shifted)


def _pilot(problem: Problem, calls_per_step: int, rng: np.random.Generator) -> Array:
    process = Simulator(problem)
    per_path = (process.horizon + 1) * calls_per_step * states.width(process.specimen)
    start = process.initial(min(max(_PILOT_CALLS // per_path, _FEWEST_PILOT), _MOST_PILOT), rng)
    return np.array([process.reward(*step) for step in process.walk(0, start, rng)])


def _warn(message: str) -> None:
    warnings.warn(message, StopEnvWarning, stacklevel=2)
