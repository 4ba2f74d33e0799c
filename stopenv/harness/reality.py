"""Real episodes of the user's own env, played as a user would: through the controller."""

import math
import time

import numpy as np

from stopenv.environments.ordinary.batching import SECONDS_PER_DECISION, OrdinaryProblem
from stopenv.policies.bookkeeping import Handler
from stopenv.policies.usage import view_controller
from stopenv.problems.effort import costs
from stopenv.problems.simulator import Simulator
from stopenv.runtime.estimates import Estimate
from stopenv.runtime.states import Array
from stopenv.sight.view import View

_MOST_EPISODES = 4_000
_ALARM = 4.0  # standard errors


def plays_for_real(problem: OrdinaryProblem, handler: Handler) -> bool:
    """Whether only real episodes can tell what the agent earns."""
    leaves_the_paths = handler.chooses and problem.driver.insists
    return problem.upper_kind is None or leaves_the_paths or handler.reads_masks


def real_episodes(
    problem: OrdinaryProblem, handler: Handler, view: View, n: int, rng: np.random.Generator
) -> tuple[Array, Array, float]:
    """The stopping dates, the rewards, and the seconds that the agent took."""
    driver, controller = (
        problem.driver,
        view_controller(handler, view, problem.horizon, problem.driver.env),
    )
    dates, earned, seconds = np.zeros(n, int), np.zeros(n), 0.0
    seed = int(rng.integers(2**31))
    with driver.real(seed) as restart:
        for i in range(n):
            observation, reward, ended = restart.raw(None if i else seed), 0.0, False
            controller.reset()
            for _ in range(problem.horizon + driver.most_tries):
                start = time.perf_counter()
                action = controller.act(observation, reward)
                seconds += time.perf_counter() - start
                observation, reward, ended = driver.act(driver.env, action)
                earned[i] += reward
                dates[i] += np.array_equal(action, driver.proceed)
                if ended:
                    break
            else:
                raise driver.control_problem([driver.proceed, action])
    return dates.clip(0, problem.horizon), earned, seconds


def real_value(
    simulator: Simulator, handler: Handler, seconds: float, rng: np.random.Generator
) -> tuple[Estimate, int] | None:
    """The mean reward of real episodes that take about `seconds`, and how many they were.

    None where there is no real env, or the score is already real.
    """
    problem = simulator.stated
    if not isinstance(problem, OrdinaryProblem) or plays_for_real(problem, handler):
        return None
    each = SECONDS_PER_DECISION * (1 + 3 * handler.chooses) + costs(simulator)[0]
    if run := handler.record.run:  # a planner pays for a batch, and for its look-ahead
        each *= 5 * problem.horizon + run[0].steps_per_episode / (problem.horizon + 1) / 4
    steps = seconds / each
    earned: list[float] = []
    while (steps > 0 and len(earned) < _MOST_EPISODES) or not earned:
        n = max(len(earned) // 3, 30)
        dates, rewards, _ = real_episodes(problem, handler, simulator.view, n, rng)
        earned += rewards.tolist()
        steps -= dates.sum() + len(dates)
    stderr = float(np.std(earned, ddof=1)) / math.sqrt(len(earned))
    return Estimate(float(np.mean(earned)), stderr), len(earned)


def disagreement(
    name: str, value: Estimate, deviation: float, real: Estimate, episodes: int
) -> list[str]:
    """A warning, if real episodes contradict `value`. `deviation` is that of one path's reward:
    a few episodes that miss a rare event understate their own."""
    noise = math.hypot(value.stderr, max(real.stderr, deviation / math.sqrt(episodes)))
    if abs(real.mean - value.mean) <= _ALARM * noise + 1e-6 * abs(value.mean):
        return []
    return [
        f"DO NOT TRUST THIS RESULT. {name} scored {value}, but earned {real} in {episodes:,} real "
        "episodes of the env. The env may change from episode to episode, or keep state that its "
        "copies lose."
    ]
