"""Real episodes of the user's own env, played as a user would: through the controller."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from stopenv.core.budget.effort import costs
from stopenv.core.process import Process, RealEpisodes
from stopenv.core.scoring import Played
from stopenv.policies.controller import Controller, EpisodeController
from stopenv.policies.runner import AgentRunner
from stopenv.runtime.estimates import Estimate

# The episodes are only a check, so they are few, but enough for a standard error.
_MOST_EPISODES, _FEWEST_EPISODES = 4_000, 30
_ALARM = 4.0  # the standard errors by which real episodes may differ from the score


def _real_episodes(process: Process, runner: AgentRunner) -> RealEpisodes | None:
    return process.plain.real_episodes(runner.chooses, runner.reads_masks)


def _controller_for(process: Process, runner: AgentRunner) -> Callable[[Any], Controller]:
    summary: Any = process.information
    return partial(EpisodeController, runner, summary)


def played_for_real(
    process: Process, runner: AgentRunner, n: int, rng: np.random.Generator
) -> tuple[Played, float] | None:
    """`n` real episodes and the agent's seconds, if only those can tell what it earns."""
    real = _real_episodes(process, runner)
    if not real or not real.is_only_score:
        return None
    dates, rewards, seconds = real.play(_controller_for(process, runner), n, rng)
    return Played(dates[None], rewards), seconds


def real_value(
    process: Process, runner: AgentRunner, seconds: float, rng: np.random.Generator
) -> tuple[Estimate, int] | None:
    """The mean reward of real episodes that take about `seconds`, and how many they were.

    It is None where there is no real env, or the score is already real.
    """
    real = _real_episodes(process, runner)
    if not real or real.is_only_score:
        return None
    each = real.decision_seconds + costs(process)[0]
    if run := runner.record.run:  # a planner pays for a batch, and for its look-ahead
        each *= 5 * process.horizon + run[0].steps_per_episode / (process.horizon + 1) / 4
    steps = seconds / each
    earned: list[float] = []
    while (steps > 0 and len(earned) < _MOST_EPISODES) or not earned:
        n = max(len(earned) // 3, _FEWEST_EPISODES)
        dates, rewards, _ = real.play(_controller_for(process, runner), n, rng)
        earned += rewards.tolist()
        steps -= dates.sum() + len(dates)
    stderr = float(np.std(earned, ddof=1)) / math.sqrt(len(earned))
    return Estimate(float(np.mean(earned)), stderr), len(earned)


def disagreement(
    name: str, value: Estimate, deviation: float, real: Estimate, episodes: int
) -> list[str]:
    """A warning, if real episodes contradict `value`.

    `deviation` is the standard deviation of one path's reward. It sets a floor on the noise, since
    a few episodes that miss a rare event understate their own.
    """
    noise = math.hypot(value.stderr, max(real.stderr, deviation / math.sqrt(episodes)))
    if abs(real.mean - value.mean) <= _ALARM * noise + 1e-6 * abs(value.mean):
        return []
    return [
        f"DO NOT TRUST THIS RESULT. {name} scored {value}, but earned {real} in {episodes:,} real "
        "episodes of the env. The env may change from episode to episode, or keep state that its "
        "copies lose."
    ]
