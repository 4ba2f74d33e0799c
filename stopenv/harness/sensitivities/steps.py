"""The choice of a finite difference's step: long enough to stand out of the noise, no longer."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from stopenv.environments.varying import Parameter
from stopenv.errors import StopEnvError
from stopenv.problems.simulator import Simulator
from stopenv.runtime.seeds import Seed
from stopenv.runtime.states import Array, State
from stopenv.sampling.importance.plan import SamplingPlan

_LONGEST = 0.25  # the longest step, as a share of the parameter, or of 1 if that is 0
_LINEAR = 0.4  # standard deviations; a larger shift no longer grows with the step
_TRIES = 10  # the most lengths of step that are tried
_TINY = 1 / 16  # a parameter under this may be moved as if it were 0
_DATES = 8  # the evenly spaced dates at which the shift is measured
_JUMP = 15.0  # paths that move by more than this times the shift are said to jump
# The next try aims at this share of `_LINEAR`, but keeps at least this share of the step.
_AIM, _LEAST_SHRINK = 0.8, 0.05
_INNER_CHECK = 0.75  # a check lies at this share of the step if twice the step is out of range


class Step(NamedTuple):
    """The offsets from a parameter's value at which the problem is solved again."""

    offsets: tuple[float, float]  # one on each side, or both on one side
    checks: list[float]  # a further offset on each side that is used, the more informative first
    shift: float  # how far the larger offset shifts the distribution, in standard deviations
    jumps: bool  # whether a few paths move far, as opposed to all paths moving a little

    @property
    def is_central(self) -> bool:
        return self.offsets[0] == -self.offsets[1]

    def shortened(self, shift: float) -> "Step":
        """The step scaled down to this `shift`, if its own is larger."""
        share = shift / max(self.shift, shift)
        offsets = share * self.offsets[0], share * self.offsets[1]
        return Step(offsets, [share * at for at in self.checks], share * self.shift, self.jumps)


class _Effect(NamedTuple):
    shift: float
    reach: float  # how far the paths that move do so, also in standard deviations


@dataclass(frozen=True)
class StepChooser:
    """Chooses a step by how far it shifts the distribution of the rewards and observations.

    The size of a parameter says little: a price of 1,000 may move by 1 a day, or by 100.
    """

    plain: Simulator
    sampling: SamplingPlan
    paths: int
    seed: Seed

    def step(self, parameter: Parameter, smooth: float, jumping: float, side: int = 0) -> Step:
        """A step that shifts the law by `smooth` standard deviations, or `jumping` if paths jump.

        With a `side` it goes only to that side, and may be longer than the parameter.
        """
        values = parameter.values
        size = 1.0 if side or not values.any() else np.abs(values[values != 0]).min()
        step, effects = self._longest(parameter, _LONGEST * float(size))
        found = max(effect.shift for effect in effects.values())
        shift, jumps = min(smooth, found), False
        if shift < found:
            near = self._effects(parameter, step * shift / found)[0]
            jumps = any(effect.reach > _JUMP * shift for effect in near.values())
            # The edge of its range may lie beyond the shorter step.
            shift, effects = (min(jumping, found), effects) if jumps else (shift, effects | near)
            step *= shift / found
        # An unchecked probability takes any value, and then has no effect beyond its range.
        sides = sorted(side for side in effects if effects[side].shift) or sorted(effects)
        inwards = side or (1 if not values.any() else -1 if _passes_one(values, step) else 0)
        sides = [inwards] if inwards in sides else sides
        far, allowed = sides[-1] * step, self._effects(parameter, 2 * step)[0]
        free = [to for to in sides if to in allowed and not _passes_one(values, 2 * to * step)]
        checks = [2 * to * step for to in free] + [
            _INNER_CHECK * to * step for to in {*sides} - {*free}
        ]
        return Step((-far if sides[1:] else far / 2, far), checks, shift, jumps)

    def outwards(
        self, parameter: Parameter, tried: Step, smooth: float, jumping: float
    ) -> Step | None:
        """A step away from 0 for a parameter near 0, if it is much longer than the one `tried`."""
        values = parameter.values
        if not 0 < np.abs(values[values != 0]).min(initial=np.inf) < _TINY:
            return None
        side = -1 if values.max() <= 0 else 1
        try:
            step = self.step(parameter, smooth, jumping, side)
        except StopEnvError:
            return None
        return step if side * step.offsets[0] > 2 * abs(tried.offsets[1]) else None

    def _longest(self, parameter: Parameter, step: float) -> tuple[float, dict[int, _Effect]]:
        """A step up to `step` that is allowed and whose shift still grows, and its effects."""
        for tries in range(_TRIES, 0, -1):
            effects, errors = self._effects(parameter, step)
            found = max((effect.shift for effect in effects.values()), default=np.inf)
            if found <= _LINEAR or tries == 1:
                break
            step *= max(_AIM * _LINEAR / found, _LEAST_SHRINK)
        if not effects:
            raise immovable(parameter, errors[0])
        return step, effects

    def _effects(
        self, parameter: Parameter, step: float
    ) -> tuple[dict[int, _Effect], list[Exception]]:
        """The effect of the step on each side that the problem allows, and the others' errors."""
        effects, errors = {}, []
        for side in (-1, 1):
            try:
                with np.errstate(all="ignore"):
                    moved = moved_simulator(self.plain, parameter, side * step)
                    effects[side] = self._effect(self._sample(moved))
            except Exception as error:
                errors.append(error)
        return effects, errors

    def _effect(self, moved: Array) -> _Effect:
        centre = self._centre
        deviations, sizes = centre.std(axis=1).mean(axis=0), np.abs(centre).mean(axis=(0, 1))
        units = np.where(deviations > 1e-9 * sizes, deviations, np.inf)
        if np.isinf(units[0]):  # a reward that is certain is measured against its size
            units[0] = sizes[0] or np.inf
        shifts = np.abs(np.sort(moved, axis=1) - np.sort(centre, axis=1)).mean(axis=(0, 1)) / units
        moves = np.abs(moved - centre).max(axis=0) / units
        reaches = np.sum(moves**2, axis=0) / (moves.sum(axis=0) + 1e-300)
        return _Effect(float(shifts.max()), float(reaches.max()))

    @cached_property
    def _centre(self) -> Array:
        return self._sample(self.plain)

    def _sample(self, process: Simulator) -> Array:
        """The reward and what is seen, shape (dates, paths, columns)."""
        rng, kept = self.seed.rng(), []
        dates = np.linspace(0, process.horizon, _DATES).round()
        walk: Iterator[tuple[int, State]]
        if self.sampling.has_rare_events:
            walk = enumerate(self.sampling.draw(process, self.paths, rng).path)
        else:
            walk = process.walk(0, process.initial(self.paths, rng), rng)
        for t, state, past in process.graph.accrued(walk):
            if t in dates:
                known = process.upper_kind is not None
                reward = past.of(process.stakes(t, state)) if known else np.zeros(self.paths)
                seen = process.finite("state (or observe)", t, process.seen(t, state))
                kept.append(np.column_stack([reward, seen]))
        return np.array(kept)


def _passes_one(values: Array, offset: float) -> bool:
    """Whether the offset takes a parameter past 1, which a probability would not allow."""
    return bool(values.any() and values.max() < 1 < values.max() + offset)


def moved_simulator(plain: Simulator, parameter: Parameter, step: float) -> Simulator:
    """The problem with `parameter` moved by `step`, but with the window and prices of `plain`."""
    moved = Simulator(parameter.moved(step))
    if moved.shape != plain.shape:
        raise StopEnvError("it changes the horizon, or the size of the state.")
    moved = moved.windowed(plain.horizon, plain.fading) if plain.is_endless else moved
    return moved.priced(plain.prices) if plain.prices else moved


def immovable(parameter: Parameter, cause: Exception) -> StopEnvError:
    return StopEnvError(
        f"{parameter.name} has no sensitivity, since it cannot be moved a little: {cause}"
    )
