"""What a switching problem's `choices` and `final_reward` give, checked and put in one form."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from stopenv.core import graph
from stopenv.errors import NonconformingError
from stopenv.problems import outputs
from stopenv.runtime import limits, states
from stopenv.runtime.states import Array, State

# It is far below 0, so that an expression such as `mode - 1` cannot give it by accident.
END = -(2**30)
"""The next mode, in `Switching.choices`, of an action that ends the episode.

No `final_reward` is paid after such an action.
"""


class Choice(NamedTuple):
    """One action at one date."""

    targets: Array  # Shape (modes,). The next mode, or the graph's `END` or `CLOSED`.
    rewards: Array  # Shape (modes or 1, n or 1).


class _NamedModes(np.ndarray[Any, Any]):
    """The column of modes, which can be compared with a name.

    With a plain array, `mode == "off"` would silently be false.
    """

    number: Callable[[Any], Any] | None = None  # Derived arrays do not inherit this lookup.

    def __eq__(self, other: Any) -> Any:
        return np.asarray(self) == self._numbers(other)

    def __ne__(self, other: Any) -> Any:
        return np.asarray(self) != self._numbers(other)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function is np.isin and args[0] is self:
            return np.isin(np.asarray(self), self._numbers(args[1]), *args[2:], **options)
        return super().__array_function__(function, types, args, options)

    def _numbers(self, other: Any) -> Any:
        if np.asarray(other).dtype.kind != "U":
            return other
        if self.number is None:
            raise NonconformingError(
                "An array that was computed from `mode` cannot be compared with the name of a "
                "mode. Compare `mode` itself with the name, or use the mode's number."
            )
        return self.number(other)


class Choices:
    """Calls and checks `choices` and `final_reward`. Errors name the date, action and mode."""

    def __init__(self, problem: Any, name: str) -> None:
        self.problem, self.name, given = problem, name, getattr(problem, "modes", None)
        self.mode_names: list[str] | None = None
        if isinstance(given, Sequence | np.ndarray) and not isinstance(given, str):
            if not all(isinstance(each, str) for each in given):
                raise NonconformingError(
                    f"{name}.modes must be a count, or names as text; got {given!r:.80}. The modes "
                    "are numbered from 0. If they stand for amounts, look those up, as in "
                    "`amounts[mode]`."
                )
            self.mode_names = list(map(str, given))
            if len(set(self.mode_names)) < len(given):
                raise NonconformingError(
                    f"{name}.modes has a name twice: {given!r:.80}. Give each mode its own."
                )
            given = len(given)
        self.modes = limits.whole(
            f"{name}.modes, or the number of its names,", given, 1, limits.MODES
        )
        start = problem.start
        start = self._numbered(start, f"{name}.start") if isinstance(start, str) else start
        self.start = limits.whole(f"{name}.start", start, 0, self.modes - 1)

    def label(self, mode: int) -> str:
        return f"mode {self.mode_names[mode]!r}" if self.mode_names else f"mode {mode}"

    def at(self, t: int, state: State) -> dict[str, Choice]:
        """The actions that the problem lists at date `t`, by name."""
        given, n = self.problem.choices(t, self._column(), state), states.count(state)
        if not isinstance(given, Mapping):
            raise NonconformingError(
                f"{self.name}.choices gave {type(given).__name__} at date {t}. Return a dict from "
                "the name of each action to a pair: its next mode and its reward."
            )
        found = {}
        for action, pair in given.items():
            where = f"{self.name}.choices, for the action {action!r} at date {t},"
            if not isinstance(pair, tuple | list) or len(pair) != 2:
                raise NonconformingError(f"{where} must give a pair: the next mode and the reward.")
            found[str(action)] = Choice(
                self._targets(where, pair[0], n), self._rewards(where, pair[1], n)
            )
        return found

    def final(self, state: State) -> Array:
        """The final rewards, shape (modes or 1, n or 1)."""
        given = self.problem.final_reward(self._column(), state)
        return self._rewards(f"{self.name}.final_reward", given, states.count(state))

    def _column(self) -> Array:
        column = np.arange(self.modes)[:, None]
        if not self.mode_names:
            return column
        named = column.view(_NamedModes)
        named.number = partial(self._numbered, where=self.name)
        return named

    def _numbered(self, given: Any, where: str) -> Any:
        """The number of a mode's name, or those of an array of names."""
        numbers = {name: number for number, name in enumerate(self.mode_names or [])}
        names = np.ravel(given).tolist()
        for name in names:
            if name not in numbers:
                known = (
                    f"among {[*numbers]!r:.200}"
                    if numbers
                    else "a number, since `modes` gives no names"
                )
                raise NonconformingError(f"{where} gives the mode {name!r}, which must be {known}.")
        return np.reshape([numbers[name] for name in names], np.shape(given))[()]

    def _targets(self, where: str, given: Any, n: int) -> Array:
        m = self.modes
        modes = outputs.as_array(given)
        modes = np.asarray(self._numbered(modes, where)) if modes.dtype.kind == "U" else modes
        if modes.dtype.kind not in "biuf":
            raise NonconformingError(
                f"{where} gives {given!r:.60} as the next mode. Give whole numbers, stopenv.END, "
                "or the names of modes."
            )
        if modes.shape not in ((), (1,), (1, 1), (m, 1)):
            raise self._misshapen_mode(where, modes, n)
        column = modes.ravel() if modes.size == m else modes.repeat(m)
        if modes.dtype.kind == "f" and (odd := column != np.floor(column)).any():
            raise NonconformingError(
                f"{where} leads from {self.label(int(odd.argmax()))} to {column[odd][0]:g}. A next "
                "mode is a whole number."
            )
        beyond = np.where(column == END, graph.END, graph.CLOSED)
        return np.where((column >= 0) & (column < m), column, beyond).astype(np.int64, copy=False)

    def _misshapen_mode(self, where: str, modes: Array, n: int) -> NonconformingError:
        if modes.shape not in ((n,), (1, n), (self.modes, n)):
            return NonconformingError(
                f"{where} gives next modes of shape {modes.shape}. They must broadcast to "
                f"({self.modes}, 1), as the argument `mode` does."
            )
        rows = np.atleast_2d(modes)
        mode = int((rows != rows[:, :1]).any(axis=1).argmax())
        return NonconformingError(
            f"{where} gives a next mode that depends on the path, from {self.label(mode)}: its "
            f"shape is {modes.shape} for {n} paths. It may depend on the date and the mode alone. "
            "Make an action for each next mode, with a reward of -inf where it is not open."
        )

    def _rewards(self, where: str, given: Any, n: int) -> Array:
        if (rewards := outputs.as_floats(given)) is None:
            raise NonconformingError(
                f"{where} gives {given!r:.60} as the reward. Give real numbers that fit in a float."
            )
        table = rewards if rewards.ndim > 1 else rewards.reshape(1, -1)
        if table.ndim > 2 or len(table) not in (1, self.modes) or table.shape[1] not in (1, n):
            raise NonconformingError(
                f"{where} gives rewards of shape {rewards.shape} for {self.modes} modes and {n} "
                f"paths. They must broadcast to ({self.modes}, {n}): use `mode` as it is, and "
                "`state[:, 0]`, not `state[:, :1]`."
            )
        return table
