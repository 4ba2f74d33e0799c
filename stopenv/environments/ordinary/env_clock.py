"""An env's own step limit, which must never end a cycle, or it would be a renewal at no cost."""

import copy
from contextlib import suppress
from itertools import cycle, islice

import numpy as np

from stopenv.environments import wrappers
from stopenv.environments.ordinary.actions import typed
from stopenv.environments.ordinary.driver import Env
from stopenv.environments.ordinary.survey import Survey

_STEPS = (600, 20_000)  # the fewest and the most steps for which an episode is followed
_ROUNDS = 500  # the most episodes of each plan, if they all end early
_EFFORT = 3  # no round starts after this many times the steps of the longest episode allowed
_SHARE = 0.04  # the share of a time limit that the search may take
_TRUNCATION_TRIALS = 8  # the episodes in which a truncation is looked for


def without_time_limits(env: Env) -> Env:
    """Return `env` without Gymnasium's `TimeLimit`. Outer wrappers are copied, not changed."""
    layers = wrappers.layers(env)
    if all(wrappers.time_limit(layer) is None for layer in layers):
        return env
    inner = without_time_limits(layers[1])
    if wrappers.time_limit(env) is not None:
        return inner
    outer = copy.copy(env)
    vars(outer)["env"] = inner
    return outer


def longest_episode(survey: Survey) -> int:
    """Return the most steps that an episode was seen to last. No step limit can be lower.

    It repeats each action alone, and also takes them all in turn, since some actions avoid
    failures.
    """
    driver, most = survey.driver, survey.within_reach(survey.affordable(0, *_STEPS))
    plans = [*([action] for action in driver.actions), driver.actions]
    longest = spent = 0
    for seed in survey.limit.some(range(_ROUNDS), _SHARE, 1):
        for plan in plans:
            survey.restart(seed)
            steps = 0
            with suppress(Exception), np.errstate(all="ignore"):  # its data may run out
                for action in islice(cycle(plan), most):
                    has_ended = driver.act(driver.env, action)[2]
                    steps += 1
                    if has_ended:
                        break
            longest, spent = max(longest, steps), spent + steps
            if longest == most:
                return longest
        if spent > _EFFORT * most:
            break
    return longest


def truncation(survey: Survey, most: int) -> int | None:
    """Return the first step, up to `most`, at which an episode with no stop was truncated."""
    driver, found = survey.driver, []
    for seed in range(_TRUNCATION_TRIALS):
        survey.restart(seed)
        with suppress(Exception):  # the oldest envs give no flags, and may raise past their end
            for steps in range(1, most + 1):
                _, _, *flags, _ = driver.env.step(typed(driver.proceed, driver.action_type))
                if len(flags) != 2:
                    return None
                if any(flags):
                    found += [] if flags[0] else [steps]
                    break
    return min(found, default=None)
