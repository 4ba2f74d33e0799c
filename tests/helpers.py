"""Oracles and assertions that the tests share."""

import random
import subprocess
import sys
from inspect import signature
from pathlib import Path

import gymnasium
import numpy as np
from scipy import stats

import stopenv
from waiting import HUNG_SECONDS

ROOT = Path(__file__).parent.parent


def assert_brackets(solution, low, high=None, rounding=0.0):
    """The bracket meets [low, high] within three standard errors."""
    high = low if high is None else high
    slack = rounding + 1e-9 * abs(low)
    assert solution.lower.mean - 3 * solution.lower.stderr <= high + slack, solution
    if solution.upper_kind is not None:
        assert solution.upper.mean + 3 * solution.upper.stderr >= low - slack, solution


def assert_near(estimate, truth, errors=3.5, rounding=1e-9):
    assert abs(estimate.mean - truth) <= errors * estimate.stderr + rounding, (estimate, truth)


def assert_mean(samples, truth, errors=4):
    assert abs(samples.mean() - truth) <= errors * samples.std() / np.sqrt(len(samples)) + 1e-12


def uniform_offers(draws, discount=1.0):
    value = 0.5
    for _ in range(draws - 1):
        value = (1 + (discount * value) ** 2) / 2
    return value


def black_scholes_call(spot, strike, rate, dividend, volatility, years):
    spread, forward = volatility * np.sqrt(years), spot * np.exp((rate - dividend) * years)
    d = np.log(forward / strike) / spread + spread / 2
    return np.exp(-rate * years) * (
        forward * stats.norm.cdf(d) - strike * stats.norm.cdf(d - spread)
    )


def problem(reward=None, advance=None, initial=None, horizon=3):
    """A problem from functions. The default is uniform offers."""
    methods = {
        "initial": initial or (lambda n, rng: rng.random((n, 1))),
        "advance": advance or (lambda t, state, rng: rng.random(state.shape)),
        "reward": reward or (lambda t, state: state[:, 0]),
    }
    members = {name: staticmethod(method) for name, method in methods.items()}
    return type("Made", (stopenv.Problem,), {"horizon": horizon, **members})()


def python(*arguments, **options):
    """Runs a new Python process."""
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=HUNG_SECONDS, **options)


def play_by_hand(env, controller, steps):
    """The rewards of whole episodes of an env in any API, about `steps` steps in all."""
    earned = []
    np.random.seed(0), random.seed(0)  # noqa: NPY002
    if isinstance(env, gymnasium.Env) and signature(env.reset).parameters:
        env.reset(seed=0)
    while steps > 0:
        observation = env.reset()
        says_done = isinstance(observation, tuple) and observation[-1] is False
        observation = observation[0] if isinstance(env, gymnasium.Env) or says_done else observation
        observation = env.observe() if observation is None else observation
        controller.reset()
        reward, total, done = 0.0, 0.0, False
        while not done:
            observation, reward, *flags = env.step(controller.act(observation, reward))
            done = any(flags[:-1] or flags) if flags else observation.dtype.kind == "U"
            total, steps = total + reward, steps - 1
        earned.append(total)
    return np.array(earned)
