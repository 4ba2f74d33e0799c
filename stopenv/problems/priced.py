"""The graph of a renewal or of a limit: one stop, with a price on time or on a measure."""

from typing import Any

import numpy as np

from stopenv.core.graph import CONTINUE, STOP, Carry
from stopenv.core.prices import Lengths
from stopenv.errors import StopEnvError
from stopenv.problems.rights import Rights
from stopenv.problems.stopping import StoppingGraph
from stopenv.runtime import states
from stopenv.runtime.states import Array, State


class PricedGraph(StoppingGraph):
    """Its rewards and its carry are net of the multipliers. Observations show the true rewards."""

    def __init__(self, rights: Rights, simulator: Any) -> None:
        super().__init__(rights, simulator)
        self.prices, self.carries = simulator.prices, True
        self._first_stop = simulator.first_stop

    def __str__(self) -> str:
        return "one stop, renewed" if self.prices.renews else "one stop"

    def carry(self, t: int, state: State) -> Carry:
        running, discounts = carry = super().carry(t, state)
        if self.prices.renews:
            running = running - self.prices.rate * self._going(t, state, carry)
        if (ended := self._simulator.has_ended(t, state)) is not None and ended.any():
            # An ended episode is paid the share 1 - discount of its stop as a running reward, so
            # the same share of the stop's charges comes off here.
            running = running - ended * (1 - discounts) * self._charges(t, state)
        return Carry(running, discounts)

    def lengths(self, t: int, state: State) -> Lengths:
        stopping = self._stopping(t, state)
        if t == self.horizon:
            return Lengths(0 * stopping, stopping)
        return Lengths(self._going(t, state, super().carry(t, state)), stopping)

    def _going(self, t: int, state: State, carry: Carry) -> Array:
        """What continuing adds to the length of a cycle, shape (n,)."""
        simulator = self._simulator
        ended = simulator.has_ended(t, state)
        going = 1 - carry.discounts
        if not simulator.is_discounted:
            going = simulator.plain.durations(t, simulator.inner(state))
        if going.min() < 0:
            raise StopEnvError(
                f"{simulator.name}.discount gave {1 - going.min():g} at date {t}. A renewal goes "
                "on for ever, so its discount may be at most 1."
            )
        if ended is not None and t < self._first_stop and ended.any():
            raise StopEnvError(
                f"An episode of {simulator.name} ends at date 0, but in a renewal each must last "
                "at least one date. Start every episode in a state that has not ended. In a log, "
                "leave out any episode of one row, or mark it with `censored` if it still runs."
            )
        return going if ended is None else going * ~ended

    def _stopping(self, t: int, state: State) -> Array:
        """What stopping adds to the length of a cycle, shape (n,).

        `Prices.head` counts the step that a stop takes. An episode that ends by itself takes no
        such step, so it gets that length back.
        """
        if not self.prices.head or (ended := self._simulator.has_ended(t, state)) is None:
            return np.zeros(states.count(state))
        return np.asarray(-self.prices.head * ended)

    def _charges(self, t: int, state: State) -> Array:
        """What the prices take off a stop, in the money of its date, shape (n,)."""
        prices, simulator = self.prices, self._simulator
        charges = prices.rate * self._stopping(t, state)
        if prices.limit and prices.fine:
            excess = prices.limit.measure(t, simulator.inner(state)) - prices.limit.most
            charges += prices.fine * excess / simulator.plain.discount_until(t)
        return charges

    def _masked(self, t: int, state: State, payoffs: Array) -> Array:
        if t < self._first_stop:
            return np.full(payoffs.shape, -np.inf)
        return super()._masked(t, state, payoffs - self._charges(t, state))

    def opened(self, t: int, observations: Array, is_open: Array | None = None) -> Array:
        opened = super().opened(t, observations, is_open)
        opened[STOP:] &= t >= self._first_stop
        return opened

    def overruled(
        self, t: int, observations: Array, wanted: Array, is_open: Array | None = None
    ) -> Array:
        if t < self._first_stop:
            return np.full_like(wanted, CONTINUE)
        return super().overruled(t, observations, wanted, is_open)
