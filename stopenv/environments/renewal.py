"""A renewal as a Gymnasium environment, and as a vector environment."""

from typing import Any

import numpy as np

from stopenv.environments.lanes import LiveLanes, TabledLanes
from stopenv.environments.single import Step, StoppingEnv, wants_to_stop
from stopenv.environments.vector import StoppingVectorEnv, want_to_stop
from stopenv.problems.several import Renewed
from stopenv.problems.simulator import Simulator
from stopenv.runtime.states import Array


def _masks(process: Simulator, dates: int | Array, allowed: Array, ended: Array) -> Array:
    """Return whether continuing and stopping are allowed, shape (n, 2)."""
    forced = ended | (dates == process.last_date) if process.last_date else ended
    has_begun = dates >= process.first_stop
    return np.array([~(forced & has_begun), (allowed | forced) & has_begun]).T


class RenewalEnv(StoppingEnv, plays=Renewed):
    """The env of a `Renewal`. It never terminates, and its date is the age of the cycle.

    Each step is one date. A stop pays its reward, starts a fresh cycle, and in the same step goes
    on to that cycle's date 1. In an ordinary env whose renewing action takes a step of its own, a
    stop leads to date 0 instead, and so does a step that ends the cycle. Rewards are discounted to
    date 0 of the first cycle.
    """

    def step(self, action: Any) -> Step:
        self._require_running()
        wanted, (goes, stops) = wants_to_stop(action), self.action_masks()
        stops_take_a_step, reward = self._simulator.prices.head, 0.0
        if renews := not goes or (wanted and stops):
            reward += self._renew()
        if not (renews and stops_take_a_step):
            reward += self._go_on()
            if stops_take_a_step and self._has_ended()[0]:
                reward += self._renew()
        return self._outcome(reward)

    def action_masks(self) -> Array:
        """Whether continuing and stopping are allowed now. A forbidden action acts as the other."""
        t, process = self._date("action_masks"), self._simulator
        return _masks(process, t, process.allowed(*self._now()), self._has_ended())[0]

    def _has_ended(self) -> Array:
        ended = self._simulator.has_ended(*self._now())
        return np.zeros(1, bool) if ended is None else ended

    def _renew(self) -> float:
        """Start the next cycle, and return the reward for stopping this one."""
        paid = self._discount * float(self._simulator.earned(*self._now())[0])
        # Each cycle has its own random stream, so that two policies meet the same cycles.
        first, second, *cycle = self._episode
        self._start([first, second, sum(cycle) + 1])
        return paid


class _TabledCycles(TabledLanes):
    def ended(self) -> Array:
        """Whether each cycle has ended. An ordinary env shows that in its observation."""
        shown = self._process.ended(self._process.seen_in(self.observations()))
        return super().ended() if shown is None else shown


class _LiveCycles(LiveLanes):
    def restart(self, lanes: Array, rng: np.random.Generator) -> None:
        super().restart(lanes, rng)
        if len(lanes) and self._process.can_end and self.ended()[lanes].any():
            self._process.graph.carry(0, self._state)  # raises for a cycle of length 0


class RenewalVectorEnv(StoppingVectorEnv, plays=Renewed):
    """Many `RenewalEnv`s in one. Only a discount or `max_episode_steps` ends their episodes."""

    _tabled, _live = _TabledCycles, _LiveCycles

    def _play(self, actions: Array) -> tuple[Array, Array]:
        wanted, (goes, stops) = want_to_stop(actions), self.action_masks().T
        playing, stops_take_a_step = ~self._ended, bool(self._simulator.prices.head)
        renews = (~goes | (wanted & stops)) & playing
        rewards = self._renew(renews)
        rewards += self._go_on(going := playing & ~(renews & stops_take_a_step))
        if stops_take_a_step:
            rewards += self._renew(going & self._lanes.ended())
        return rewards, np.zeros(self.num_envs, bool)

    def action_masks(self) -> Array:
        """Whether continuing and stopping are allowed now, shape (envs, 2)."""
        self._require_reset("action_masks")
        lanes = self._lanes
        return _masks(self._simulator, lanes.dates, lanes.allowed(), lanes.ended())

    def _renew(self, stopping: Array) -> Array:
        """Start the next cycle where `stopping` is true, and return those stops' rewards."""
        paid: Array = self._discounts * self._lanes.earned(stopping)
        self._lanes.restart(np.flatnonzero(stopping), self.np_random)
        return paid
