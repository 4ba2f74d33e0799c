"""Real episodes of the user's own env, played through the controller as a user would."""

import math
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from stopenv.core.budget.effort import costs
from stopenv.core.process import Process, RealEpisodes, RealPlay
from stopenv.core.scoring import Played
from stopenv.policies.controller import Controller, EpisodeController
from stopenv.policies.runner import AgentRunner
from stopenv.runtime.estimates import RULED_OUT, Estimate
from stopenv.runtime.states import Array

# The episodes are only a check, so they are few, but enough for a standard error.
_MOST_EPISODES, _FEWEST_EPISODES = 4_000, 30
_ALARM = 4.0  # the standard errors by which real episodes may differ from the score


class Timing(NamedTuple):
    """The time that an agent's decisions took: in batches, or one at a time as in a user's loop."""

    seconds: float = 0.0
    decisions: int = 0
    is_batched: bool = True

    def plus(self, other: "Timing") -> "Timing":
        seconds, decisions = self.seconds + other.seconds, self.decisions + other.decisions
        return Timing(seconds, decisions, other.is_batched)

    @property
    def each(self) -> float:
        return self.seconds / max(self.decisions, 1)


class RealValue(NamedTuple):
    """What an agent earned in real episodes, or per date in the cycles of a renewal."""

    value: Estimate
    episodes: int
    timing: Timing
    least_deviation: float  # a floor on the `deviation` that is passed to `disagreement`
    length: float  # the mean length of a renewal's cycles, or 1; it turns a deviation into a rate


class _Counted(Controller):
    """A controller that counts its decisions."""

    def __init__(self, controller: Controller) -> None:
        self._controller, self.calls = controller, 0

    def reset(self) -> None:
        self._controller.reset()

    def act(self, observation: Any, reward: float = 0.0) -> Any:
        self.calls += 1
        return self._controller.act(observation, reward)


def _real_episodes(process: Process, runner: AgentRunner) -> RealEpisodes | None:
    return process.plain.real_episodes(runner.chooses, runner.reads_masks)


def _play(
    real: RealEpisodes, process: Process, runner: AgentRunner, n: int, rng: np.random.Generator
) -> tuple[RealPlay, Timing]:
    summary: Any = process.information
    made: list[_Counted] = []

    def controller_for(env: Any) -> Controller:
        made.append(_Counted(EpisodeController(runner, summary, env)))
        return made[-1]

    played = real.play(controller_for, n, rng)
    return played, Timing(played.seconds, sum(each.calls for each in made), is_batched=False)


def is_scored_for_real(process: Process, runner: AgentRunner) -> bool:
    """Whether only real episodes can tell what the agent earns."""
    real = _real_episodes(process, runner)
    return real is not None and real.is_only_score


def played_for_real(
    process: Process, runner: AgentRunner, n: int, rng: np.random.Generator
) -> tuple[Played, Timing] | None:
    """Play and time `n` real episodes, if only those can tell what the agent earns."""
    real = _real_episodes(process, runner)
    if not real or not real.is_only_score:
        return None
    played, timing = _play(real, process, runner, n, rng)
    if not (prices := process.graph.prices).renews:
        return Played(played.dates[None], played.rewards), timing
    lengths = played.lengths.astype(float)
    return Played(played.dates[None], played.rewards - prices.rate * lengths, None, lengths), timing


def real_value(
    process: Process, runner: AgentRunner, seconds: float, rng: np.random.Generator
) -> RealValue | None:
    """The mean reward of real episodes that take about `seconds`, or the rate of a renewal.

    It is None where there is no real env, or the score is already real.
    """
    real = _real_episodes(process, runner)
    if not real or real.is_only_score:
        return None
    each = real.decision_seconds + costs(process)[0]
    if run := runner.record.run:  # a planner pays for a batch, and for its look-ahead
        each *= 5 * process.horizon + run[0].steps_per_episode / (process.horizon + 1) / 4
    steps = seconds / each
    prices, earned, lengths = process.graph.prices, list[float](), list[float]()
    timings: list[Timing] = []
    while (steps > 0 and len(earned) < _MOST_EPISODES) or not earned:
        n = max(len(earned) // 3, _FEWEST_EPISODES)
        if prices.renews and earned:  # the rest are one run, in which a slow drift can show
            n = max(int(min(steps / (np.mean(lengths) + 1), _MOST_EPISODES - len(earned))), n)
        played, timing = _play(real, process, runner, n, rng)
        timings.append(timing)
        earned += played.rewards.tolist()
        lengths += (played.lengths + prices.head if prices.renews else np.ones(n)).tolist()
        steps -= played.dates.sum() + n
    # Cycles are independent, so the delta method gives the error of their ratio.
    length = float(np.mean(lengths))
    mean = float(np.mean(earned)) / length
    errors = np.array(earned) - mean * np.array(lengths)
    stderr = float(np.std(errors, ddof=1)) / length / math.sqrt(len(earned))
    # The first batch also pays for whatever is loaded or compiled on first use.
    timing = reduce(Timing.plus, timings[1:] or timings)
    # The episodes may all miss a rare reward that the simulated paths count at its mean.
    unseen = RULED_OUT * real.averaged_range / (_ALARM * math.sqrt(len(earned)))
    return RealValue(Estimate(mean, stderr), len(earned), timing, unseen, length)


def real_variance(played: Played, weights: Array | None, rate: float) -> float:
    """The variance of what one real episode earns, net of the `rate` of any renewal.

    On an importance-sampled path, each date's charge of the rate has that date's weight, while an
    env's rewards have the weight of the stop. Here both get the weight of the stop, as
    `Played.variance` assumes.
    """
    if weights is not None and played.modes is not None and played.lengths is not None:
        dates = played.dates[0].clip(max=len(weights) - 1)
        at_the_stop = dates * weights[dates, np.arange(len(dates))]
        played = played._replace(rewards=played.rewards + rate * (played.lengths - at_the_stop))
    return played.variance(weights)


def disagreement(
    name: str,
    value: Estimate,
    deviation: float,
    real: Estimate,
    episodes: int,
    renews: bool = False,
) -> list[str]:
    """A warning, if real episodes contradict `value`.

    `deviation` is the standard deviation of one path's reward. It sets a floor on the noise, since
    a few episodes that miss a rare event understate their own. If the env `renews`, the `episodes`
    are its cycles from one renewal to the next.
    """
    noise = math.hypot(value.stderr, max(real.stderr, deviation / math.sqrt(episodes)))
    if abs(real.mean - value.mean) <= _ALARM * noise + 1e-6 * abs(value.mean):
        return []
    unit = "cycle" if renews else "episode"
    return [
        f"DO NOT TRUST THIS RESULT. {name} scored {value} in simulation, but earned {real} in "
        f"{episodes:,} real {unit}s of the env. The env may change from one {unit} to the next, or "
        "keep state that is lost when it is copied."
    ]
