"""One stop, or several rights, as a decision graph."""

from dataclasses import replace
from typing import Any

import numpy as np

from stopenv.core.graph import CONTINUE, END, Carry, DecisionGraph, Edges
from stopenv.core.process import REWARD
from stopenv.problems.rights import LEFT, WAIT, Rights, edges_of
from stopenv.runtime.states import Array, State


class StoppingGraph(DecisionGraph):
    """Action 0 continues. Action `1 + k` stops in the `k`th way, and pays row `k`."""

    def __init__(self, rights: Rights, simulator: Any = None) -> None:
        """`simulator` gives the payoffs. Without one, the graph can only say what is open."""
        super().__init__(rights.horizon, rights.modes)
        self._rights, self._simulator = rights, simulator
        self._ways = simulator.ways if simulator else 1
        self.carries = bool(simulator and simulator.carries)
        self.is_endless = bool(simulator and simulator.is_endless)
        self.is_one_stop, self.columns = not rights.several, rights.columns
        if rights.several:
            self.layout = self.layout.replace("]", ", rights left, dates to wait]")
        self.decisions, self.choosing_modes = rights.decisions, rights.levels
        self.most_uses, self._edges = rights.levels, dict[int | None, Edges]()
        self._unusual_dates = {rights.horizon, *rights.deadlines.tolist()}

    def __str__(self) -> str:
        return str(self._rights)

    def asking_at_the_horizon(self, may_go_on: bool) -> "StoppingGraph":
        """The graph for an agent that takes an env's own actions, and so picks its last stop."""
        graph = type(self)(replace(self._rights, at_least=int(not may_go_on)), self._simulator)
        graph.decisions = self.horizon + 1
        return graph

    def edges(self, t: int) -> Edges:
        key = t if t in self._unusual_dates else None  # All other dates share their edges.
        if key not in self._edges:
            self._edges[key] = edges_of(self._rights, t, self._ways)
        return self._edges[key]

    def rewards(self, t: int, state: State) -> Array:
        return self._masked(t, state, self._simulator.payoffs(t, state).T)

    def known_rewards(self, t: int, state: State) -> tuple[Array, Array]:
        expected = np.ascontiguousarray(self._simulator.expected_payoffs(t, state))
        shown = expected.max(axis=0) if self._ways > 1 else expected[0]
        return shown, self._masked(t, state, expected)

    def _masked(self, t: int, state: State, payoffs: Array) -> Array:
        """The table of rewards, which is `payoffs` with -inf where `may_stop` forbids a stop."""
        if not self._simulator.restricts:
            return np.ascontiguousarray(payoffs)
        return np.where(self._simulator.allowed(t, state), payoffs, -np.inf)

    def rewards_in(self, t: int, observations: Array) -> Array:
        """An observation shows only the best way's reward, so every way is given that one."""
        return observations[None, :, REWARD].repeat(self._ways, axis=0)

    def open_in(self, t: int, observations: Array) -> Array | None:
        allowed = self._simulator and self._simulator.plain.allowed_in(t, observations)
        return None if allowed is None else allowed[None]

    def carry(self, t: int, state: State) -> Carry:
        carry: Carry = self._simulator.carry(t, state)
        return carry

    def floor_for(self, last_rewards: Array) -> float:
        """Waiting earns at least the least last reward, unless it has a cost or a discount."""
        return float(last_rewards.min()) if self.is_one_stop and not self.carries else -np.inf

    def shown(
        self,
        t: int,
        observations: Array,
        modes: Array,
        rewards: Array | None = None,
        at: Array | None = None,
    ) -> Array:
        if self.is_one_stop:
            return observations
        wait, used = np.divmod(modes, self._rights.levels)
        return np.column_stack([observations, self._rights.count - used, wait])

    def modes_in(self, observations: Array) -> Array:
        if self.is_one_stop:
            return np.zeros(len(observations), np.int64)
        rights = self._rights
        held = rights.held(observations)
        modes = held[:, WAIT] * rights.levels + rights.level(held)
        return np.where((held[:, LEFT] > 0) & (modes < self.modes), modes, END)

    def overruled(
        self, t: int, observations: Array, wanted: Array, is_open: Array | None = None
    ) -> Array:
        if self.is_one_stop and is_open is None and t < self.horizon:
            return wanted
        return super().overruled(t, observations, wanted, is_open)

    def name_of(self, mode: int) -> int:
        return 0 if self.is_one_stop else self._rights.count - mode

    def label(self, mode: int) -> str:
        return "" if self.is_one_stop else f"{self._rights.count - mode} left"

    def notes(self, best_reward: float) -> list[str]:
        rights = self._rights
        if self.is_one_stop or self.carries or rights.at_least >= rights.levels or best_reward > 0:
            return []
        beyond = f" beyond the {rights.at_least} that at_least requires" * bool(rights.at_least)
        return [
            f"No right is ever worth using{beyond}, since no simulated reward was above 0 and an "
            "unused right earns 0. If all must be used, as for purchases, set "
            f"at_least={rights.levels}."
        ]


class EndingRights(StoppingGraph):
    """Several rights, which all lapse if the episode ends by itself. That end pays one stop.

    Ending is a third action, and the only one that is open then. The three rows of the rewards are
    for using a right, for ending, and for keeping the right.
    """

    forced, rows = 2, 3

    def edges(self, t: int) -> Edges:
        edges, ending = super().edges(t), (END, 1, -np.inf)
        parts = (
            np.pad(x, ((0, 1), (0, 0)), constant_values=v)
            for x, v in zip(edges, ending, strict=True)
        )
        edges = Edges(*parts)
        edges.rows[CONTINUE] = 2
        return edges

    def _masked(self, t: int, state: State, payoffs: Array) -> Array:
        table = np.vstack([super()._masked(t, state, payoffs), payoffs, 0 * payoffs])
        ended = self._simulator.has_ended(t, state)
        return np.where([ended, ~ended, ended], -np.inf, table)

    def rewards_in(self, t: int, observations: Array) -> Array:
        """Ending is never open here, since no agent is asked about an episode that has ended."""
        return observations[:, REWARD] * [[1], [0], [0]] + [[0], [-np.inf], [0]]

    def opened(self, t: int, observations: Array, is_open: Array | None = None) -> Array:
        """Only the first row of `is_open` is read, which every graph of rights has."""
        allowed = np.ones(len(observations), bool) if is_open is None else is_open[0]
        return super().opened(t, observations, np.array([allowed, allowed & False, allowed | True]))
