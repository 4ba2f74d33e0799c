"""Playing an env in which an action renews, either a cycle at a time or in one long run."""

import time
from typing import Any

import numpy as np

from stopenv.core.process import RealPlay
from stopenv.environments.ordinary.driver import Driver, Env


class CycleDriver(Driver):
    """A driver whose episodes are cycles: each starts just after a renewal and ends at the next."""

    stops_take_a_step = True

    def __init__(self, plain: Driver, renewal: Any, room: int) -> None:
        """Wrap `plain`, which knows the actions. The env goes on after the action `renewal`.

        `room` is the step at which the env's own step limit may end its episode.
        """
        super().__init__(plain.env)
        self._plain, self._renewal, self._room = plain, renewal, room
        self.action_type, self.action_types = plain.action_type, [plain.action_type]
        self.proceed, self.stops = plain.proceed, plain.stops

    def for_another(self, env: Env) -> Driver:
        return CycleDriver(self._plain.for_another(env), self._renewal, self._room)

    def begin(self, env: Env, seed: int | None) -> Any:
        self._plain.begin(env, seed)
        observation, _, has_ended = self._plain.act(env, self._renewal)
        return self._plain.begin(env, None) if has_ended else observation

    def act(self, env: Env, action: Any) -> tuple[Any, float, bool]:
        observation, reward, has_ended = self._plain.act(env, action)
        return observation, reward, has_ended or bool(action != self._plain.proceed)

    def follow(self, controller: Any, horizon: int, n: int, seed: int) -> RealPlay:
        """Play `n` cycles in one run, which resets the env only when its own episode ends.

        If the env's step limit could cut the next cycle, the run starts afresh before that cycle.
        Dropping a cycle after it was cut would favour short ones.
        """
        plain, env = self._plain, self.env
        dates, earned, failed, seconds = np.zeros(n, int), np.zeros(n), np.zeros(n, bool), 0.0
        steps, has_ended, reward = self._room, False, 0.0
        with plain.real(seed) as restart:
            for i in range(n):
                if has_ended or steps + horizon + 1 >= self._room:
                    observation, steps = restart.raw(None if i else seed), 0
                    if not has_ended:
                        observation, _, has_ended = plain.act(env, self._renewal)
                        observation, steps = restart.raw(None) if has_ended else observation, 1
                    controller.reset()
                while True:
                    start = time.perf_counter()
                    action = controller.act(observation, reward)
                    seconds += time.perf_counter() - start
                    observation, reward, has_ended = plain.act(env, action)
                    earned[i], steps = earned[i] + reward, steps + 1
                    goes_on = np.array_equal(action, self.proceed)
                    dates[i] += goes_on
                    if has_ended or not goes_on:
                        failed[i] = goes_on
                        break
        return RealPlay(dates, earned, seconds, dates - failed)
