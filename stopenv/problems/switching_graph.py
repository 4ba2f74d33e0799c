"""The modes and actions of a switching problem as a decision graph.

An observation is `[date, mode, *observed]`, then what each action pays now, then whether each is
open. So a policy needs none of the problem's code.
"""

import numpy as np

from stopenv.core.graph import CLOSED, Carry, DecisionGraph, Edges
from stopenv.core.process import REWARD
from stopenv.errors import NonconformingError, StopEnvError
from stopenv.problems.choices import Choice, Choices
from stopenv.problems.running import discounts_of
from stopenv.problems.schedules import Schedules, stuck, with_final
from stopenv.runtime import states
from stopenv.runtime.states import Array, State

MODE = REWARD  # The mode takes the reward's column, since each action's reward is shown later.


class SwitchingGraph(DecisionGraph):
    """The graph of a `Switching`. An action has one row of rewards, or one for each mode."""

    layout = "[date, mode, *observed, *what each action pays, *whether each is open]"

    def __init__(self, choices: Choices, schedules: Schedules) -> None:
        dates, actions, modes = schedules.targets.shape
        super().__init__(dates - 1, modes)
        self.choices, self.schedules, self.actions = choices, schedules, schedules.actions
        self.start, self.columns = choices.start, 2 * actions
        discount, self.is_endless = choices.problem.discount, choices.problem.horizon is None
        self.carries = callable(discount) or not np.array_equal(discount, 1)
        sizes = np.where(schedules.by_mode, modes, 1)
        # At date t, action a has the rows from `_bounds[t, a]` up to `_bounds[t, a + 1]`.
        self._bounds = np.pad(sizes.cumsum(axis=1), ((0, 0), (1, 0)))
        self._rows = self._bounds[:, :-1, None] + schedules.by_mode[..., None] * np.arange(modes)
        self._unlisted = Choice(np.full(modes, CLOSED), np.zeros((1, 1)))
        self._floors = np.full((actions, modes), -np.inf)
        # Each date's first row, if the tables of all the dates are stacked.
        self.first_rows = np.append(0, self._bounds[:, -1].cumsum())
        self.rows = -(-int(self.first_rows[-1]) // dates)

    def __str__(self) -> str:
        return f"{self.modes} modes and the actions {', '.join(self.actions)}"

    def edges(self, t: int) -> Edges:
        return Edges(self.schedules.targets[t], self._rows[t], self._floors)

    def usual_modes(self, t: int) -> Array:
        reached = np.flatnonzero(self.schedules.reached[t])
        return reached if len(reached) else np.zeros(1, int)

    def rewards(self, t: int, state: State) -> Array:
        found, bounds = self.choices.at(t, state), self._bounds[t]
        final = self.choices.final(state) if t == self.horizon else None
        table = np.empty((bounds[-1], states.count(state)))
        for index, action in enumerate(self.actions):
            own, stated = table[bounds[index] : bounds[index + 1]], self.schedules.stated[t, index]
            targets, rewards = found.pop(action, self._unlisted)
            if (targets != stated).any() or len(rewards) > len(own):
                raise self._changed_between_batches(t, action, int((targets != stated).argmax()))
            own[:] = with_final(targets, rewards, final)
        for action in found:
            raise self._changed_between_batches(t, action, 0)
        if not np.isfinite(table).all() or self.schedules.shut[t].any():
            self._verify(t, table)
        return table

    def _changed_between_batches(self, t: int, action: str, mode: int) -> NonconformingError:
        return NonconformingError(
            f"In {self.choices.name}.choices, the action {action!r} from {self.label(mode)} at "
            f"date {t} gave another next mode, or rewards of another shape, for one batch of paths "
            "than for another. The actions, their next modes and those shapes may depend only on "
            "the date and the mode. To close an action on some paths, give it a reward of -inf."
        )

    def _verify(self, t: int, table: Array) -> None:
        """Raise if these paths have invalid rewards, or dead ends that the first sample lacked.

        NaN and +inf are allowed in rows that no open action pays, and those rows are set to -inf.
        """
        targets, rows, _ = self.edges(t)
        least, most, is_edge = table.min(axis=1), table.max(axis=1), targets != CLOSED
        if not (sound := most < np.inf).all():  # NaN fails this test too.
            for action, mode in np.argwhere(is_edge & ~sound[rows]):
                raise StopEnvError(
                    f"{self.choices.name} gave {most[rows[action, mode]]} as the reward of "
                    f"{self.actions[action]!r} in {self.label(mode)} at date {t}. A reward is "
                    "finite, or -inf where the action is not open."
                )
            table[~sound] = -np.inf
        unsure = self.schedules.reached[t] & ~(is_edge & (least[rows] > -np.inf)).any(axis=0)
        for mode in np.flatnonzero(unsure & is_edge.any(axis=0)):
            if table[rows[is_edge[:, mode], mode]].max(axis=0).min() == -np.inf:
                raise stuck(self.choices, self.actions, t, int(mode), self.schedules.stated)
        for action, mode in np.argwhere(self.schedules.shut[t] & (most[rows] > -np.inf)):
            if is_edge[:, mode].any():  # Then the dead end is in the next mode.
                t, mode = t + 1, self.schedules.stated[t, action, mode]
            raise stuck(self.choices, self.actions, t, int(mode), self.schedules.stated)

    def known_rewards(self, t: int, state: State) -> tuple[Array, Array]:
        return np.zeros(states.count(state)), self.rewards(t, state)

    def carry(self, t: int, state: State) -> Carry:
        discounts = discounts_of(self.choices.name, self.choices.problem.discount, t, state)
        return Carry(np.zeros(len(discounts)), discounts)

    # Episodes in play. `t` is one date, or one for each episode if the table holds all dates.

    def offers(self, t: int | Array, modes: Array, table: Array, at: Array) -> Array:
        """What each action pays in `modes`, shape (n, actions), in columns `at` of the `table`."""
        first = self.first_rows[t, None] if np.ndim(t) else 0
        paid = table[first + self._rows[t, :, modes], at[:, None]]
        return np.where(self.schedules.targets[t, :, modes] == CLOSED, -np.inf, paid)

    def taken(
        self, t: int | Array, modes: Array, offers: Array, wanted: Array
    ) -> tuple[Array, Array]:
        """What the `wanted` actions pay, and the next modes as the problem states them.

        The first open action stands in for one that is not open.
        """
        is_open, episodes = offers > -np.inf, np.arange(len(wanted))
        actions = np.where(is_open[episodes, wanted], wanted, is_open.argmax(axis=1))
        return offers[episodes, actions], self.schedules.stated[t, actions, modes]

    # Observations

    def table_to_show(self, t: int, state: State) -> Array:
        return self.rewards(t, state)

    def shown(
        self,
        t: int,
        observations: Array,
        modes: Array,
        rewards: Array | None = None,
        at: Array | None = None,
    ) -> Array:
        assert rewards is not None
        at = np.arange(len(modes)) if at is None else at
        return self.with_offers(observations, modes, self.offers(t, modes, rewards, at))

    def with_offers(self, observations: Array, modes: Array, offers: Array) -> Array:
        """Extend `observations` by the mode, each action's reward, and whether each is open."""
        is_open = offers > -np.inf
        shown = np.hstack([observations, np.where(is_open, offers, 0.0), is_open])
        shown[:, MODE] = modes
        return shown

    def offers_in(self, observations: Array) -> Array:
        """Each action's reward in these observations, shape (n, actions), or -inf if not open."""
        paid, is_open = np.split(observations[:, -self.columns :], 2, axis=1)
        return np.where(is_open != 0, paid, -np.inf)

    def amounts_in(self, observations: Array) -> Array:
        return np.zeros(len(observations))

    def modes_in(self, observations: Array) -> Array:
        modes = observations[:, MODE]
        if (odd := (modes % 1 != 0) | (modes < 0) | (modes >= self.modes)).any():
            raise StopEnvError(
                "The second entry of an observation must be its mode, a whole number from 0 to "
                f"{self.modes - 1}; got {modes[odd][0]:g}."
            )
        return modes.astype(np.int64)

    def rewards_in(self, t: int, observations: Array) -> Array:
        """An observation gives only its own mode's rewards, so the other rows are -inf."""
        n = len(observations)
        table = np.full((self._bounds[t, -1], n), -np.inf)
        rows = self._rows[t, :, self.modes_in(observations)]
        table[rows, np.arange(n)[:, None]] = self.offers_in(observations)
        return table

    def opened(self, t: int, observations: Array, is_open: Array | None = None) -> Array:
        """Observations say what is open. `is_open` is ignored, as it may be of another graph."""
        return np.asarray(-np.inf < self.offers_in(observations).T)

    def name_of(self, mode: int) -> int | str:
        return self.choices.mode_names[mode] if self.choices.mode_names else mode

    def label(self, mode: int) -> str:
        return self.choices.label(mode)
