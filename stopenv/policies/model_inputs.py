"""The inputs of a Stable-Baselines3 model: observations, passed through its VecEnv wrappers."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from gymnasium import spaces
from gymnasium.wrappers import FrameStackObservation

from stopenv.environments.ordinary.driver import Driver
from stopenv.errors import StopEnvError
from stopenv.runtime import states
from stopenv.runtime.states import Array

GIVE_THE_STACK = (
    "If it was trained under VecFrameStack, give the env with no stacking, and the model with its "
    "VecEnv, as in PPO.load(path, env=VecFrameStack(...))."
)
_PASSIVE_WRAPPERS = ("VecCheckNan", "VecMonitor", "VecVideoRecorder")  # these change nothing


class _Stack(NamedTuple):
    """A `VecFrameStack`. For a `Dict` space, `axes` is a dict too."""

    depth: int
    axes: Any  # the axis of a batch along which frames are joined


@dataclass(frozen=True)
class Inputs:
    """The chain of frame stacks and normalisations between an observation and a model."""

    name: str  # of the model
    space: Any  # the space of one observation before the `steps`; None if the model states none
    steps: list[Any]  # each a `_Stack` or a `VecNormalize`, in the order in which they apply
    unknown: list[str]  # wrappers that cannot be applied
    has_env: bool
    frames: int | None = None  # the frames in each observation, if the env stacks them itself

    @classmethod
    def of(cls, model: Any, name: str, statistics: Any) -> Self:
        """The inputs of `model`. `statistics` replace the model's own, unless they are None."""
        space, wrapper = getattr(model, "observation_space", None), getattr(model, "env", None)
        has_env, steps, unknown = wrapper is not None, list[Any](), []
        if statistics is None:
            statistics = getattr(model, "get_vec_normalize_env", lambda: None)()
        while hasattr(wrapper, "venv"):
            assert wrapper is not None
            kind = type(wrapper).__name__
            if kind == "VecFrameStack":
                steps.insert(0, _stack_of(wrapper.stacked_obs))
                space = wrapper.venv.observation_space
            elif kind == "VecNormalize":
                steps.insert(0, wrapper if statistics is None else statistics)
                statistics = None if statistics is None else False  # they are applied once
            elif kind not in _PASSIVE_WRAPPERS:
                unknown.append(kind)
            wrapper = wrapper.venv
        if statistics:  # their size tells whether they are of single frames or of stacks
            is_inner = space is not None and _size_of(statistics, space) == _size(space)
            steps.insert(0 if is_inner else len(steps), statistics)
        return cls(name, space, [step for step in steps if step], unknown, has_env)

    @property
    def normalises(self) -> bool:
        return len(self._stacks) < len(self.steps)

    @property
    def remembers(self) -> bool:
        """Whether the model sees earlier observations too."""
        return bool(self._stacks) and self.frames is None

    @property
    def _stacks(self) -> list[_Stack]:
        return [step for step in self.steps if isinstance(step, _Stack)]

    def require_known(self) -> None:
        """Refuse a chain that cannot reproduce the inputs that the model was trained on."""
        if self.unknown:
            raise StopEnvError(
                f"{self.name} was trained under {self.unknown[0]}, which may change "
                "what it sees. Put that change into a Gymnasium wrapper of the env, and pass "
                "the model as it loads from its file, with no env."
            )
        size = 0 if self.space is None else _size(self.space)
        for step in self.steps if size else ():
            if isinstance(step, _Stack):
                size *= step.depth
            elif (own := _size_of(step, self.space)) != size:
                raise StopEnvError(
                    f"The statistics are for observations of {own} numbers, but {self.name} takes "
                    f"{size}. {GIVE_THE_STACK}"
                )

    def from_env(self, driver: Driver) -> Self | None:
        """Adapt the chain to the env's own observations, or return None if they do not fit it."""
        if self.space is None:
            return None
        size, stacks = _size(self.space), self._stacks
        declared = _matrices(getattr(driver.env, "observation_space", None))
        if driver.width == size:
            # The same numbers in another shape are in another order.
            fits = _matrices(self.space) in ([], declared) or not (declared or _stackers(driver))
            inputs = self
        elif len(stacks) == 1 and driver.width == size * stacks[0].depth:
            fits = not _matrices(self.space) or bool(_stackers(driver))
            inputs = replace(self, frames=stacks[0].depth)
        else:
            return None
        if not fits:
            raise StopEnvError(
                f"{self.name} takes observations in {self.space}, and the env gives its numbers "
                f"in another order. {GIVE_THE_STACK}"
            )
        return replace(inputs, space=_in_the_envs_order(self.space, driver))

    def warnings(self, driver: Driver) -> list[str]:
        """A warning, if the env pads its frames unlike VecFrameStack and the model has no env."""
        asked = (layer for layer in _stackers(driver) if layer.padding_type == "zero")
        padding = (leaf for layer in asked for leaf in states.leaves(layer.padding_value))
        if self.has_env or not any(map(np.any, padding)):
            return []
        return [
            "FrameStackObservation pads with a bound of the space, since that does not hold 0, "
            f"while VecFrameStack pads with 0. So the score of {self.name} may be wrong. "
            + GIVE_THE_STACK
        ]

    def normalised(self, observation: Any) -> Any:
        """The observation as the model sees it. The inputs must have no frame stack."""
        for step in self.steps:
            observation = step.normalize_obs(observation)
        return observation


class Feed:
    """Turns the observations of `n` episodes into a model's inputs, and keeps their frames."""

    def __init__(self, inputs: Inputs, n: int) -> None:
        self._inputs, self._n = inputs, n
        self._stacked: dict[int, Any] = {}  # the frames that each stack holds, by its index

    def __call__(self, t: int, rows: Array, columns: Array) -> Any:
        """The model's inputs for the episodes `rows`, from `columns` of shape (len(rows), d)."""
        space, depth = self._inputs.space, self._inputs.frames
        if space is None:
            return self._through(rows, columns)
        if columns.shape[1] != (size := _size(space) * (depth or 1)):
            raise StopEnvError(
                f"{self._inputs.name} takes observations of {size} numbers; got "
                f"{columns.shape[1]}. Give it the env that it was trained on."
            )
        frames = _unflattened(space, columns, depth or 1)[0]
        if depth:
            self._stacked = {}  # they are stacked anew, without the env's own padding
        last = (depth or 1) - 1
        for i in range(max(last - t, 0), last + 1):
            shown = self._through(rows, states.apply(lambda x, i=i: x[:, i], frames))
        return shown

    def _through(self, rows: Array, shown: Any) -> Any:
        for i, step in enumerate(self._inputs.steps):
            is_stack = isinstance(step, _Stack)
            shown = self._pushed(i, step, rows, shown) if is_stack else step.normalize_obs(shown)
        return shown

    def _pushed(self, i: int, stack: _Stack, rows: Array, frame: Any) -> Any:
        def blank(new: Array, axis: int) -> Array:
            return np.zeros((self._n, *new.shape[1:]), new.dtype).repeat(stack.depth, axis)

        def push(new: Array, axis: int, held: Array) -> Array:
            older = np.split(held[rows], [new.shape[axis]], axis)[1]
            held[rows] = joined = np.concatenate([older, new], axis)
            return joined

        if i not in self._stacked:
            self._stacked[i] = states.apply(blank, frame, stack.axes)
        return states.apply(push, frame, stack.axes, self._stacked[i])


def _stack_of(stacked: Any) -> _Stack:
    """The stack that Stable-Baselines3's `StackedObservations` describes."""
    parts = getattr(stacked, "sub_stacked_observations", None)
    axes = parts and {key: part.stack_dimension for key, part in parts.items()}
    return _Stack(stacked.n_stack, axes or stacked.stack_dimension)


def _in_the_envs_order(space: Any, driver: Driver) -> Any:
    """`space` with its keys in the order of the env's outermost `Dict`, which columns follow."""
    declared = (getattr(layer, "observation_space", None) for layer in driver.layers)
    own = next((each for each in declared if isinstance(each, spaces.Dict)), None)
    if own is None or not isinstance(space, spaces.Dict) or own.keys() != space.keys():
        return space
    return spaces.Dict([(key, space[key]) for key in own])


def _stackers(driver: Driver) -> list[Any]:
    return [layer for layer in driver.layers if isinstance(layer, FrameStackObservation)]


def _shapes(space: Any) -> list[tuple[int, ...]]:
    if isinstance(space, spaces.Dict):
        return [shape for part in space.values() for shape in _shapes(part)]
    return [getattr(space, "shape", None) or ()]


def _size(space: Any) -> int:
    return sum(map(math.prod, _shapes(space)))


def _size_of(statistics: Any, default: Any) -> int:
    return _size(getattr(statistics, "observation_space", default))


def _matrices(space: Any) -> list[tuple[int, ...]]:
    """The shapes in `space` that have more than one long axis."""
    return [shape for shape in _shapes(space) if sum(length > 1 for length in shape) > 1]


def _unflattened(space: spaces.Space[Any], columns: Array, depth: int) -> tuple[Any, Array]:
    """A batch of `depth` frames in `space`, each array (n, depth, ...), and the columns left."""
    if isinstance(space, spaces.Dict):
        parts = {}
        for key, part in space.items():
            parts[key], columns = _unflattened(part, columns, depth)
        return parts, columns
    shape, size = space.shape or (), depth * _size(space)
    return columns[:, :size].reshape(-1, depth, *shape).astype(space.dtype), columns[:, size:]
