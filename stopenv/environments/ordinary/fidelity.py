"""Tests of whether copies of an env behave as the env itself does. If not, they are not used."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np

from stopenv.environments.ordinary import logs
from stopenv.environments.ordinary.batching import Episodes, OrdinaryProblem
from stopenv.environments.ordinary.driver import Driver, Env, Episode
from stopenv.environments.ordinary.sources import Copies
from stopenv.environments.ordinary.stand_ins import standing_in
from stopenv.problems.episodic import ENDED
from stopenv.runtime import evidence
from stopenv.runtime.seeds import Seed

# A smaller difference, in standard deviations, is ignored. Running statistics cause such
# differences.
_TRACE = 0.03
_DATES = 8  # the evenly spaced dates at which distributions are compared
_RESETS = 40  # the resets over which an env is watched for growth


def exact_copies_agree(source: Copies, episodes: int) -> bool:
    """Whether an exact copy, played first, does just what the real env then does."""
    driver, last = source.driver, source.horizon
    for i, waits in enumerate(np.linspace(0, last, episodes).round().astype(int).tolist()):
        with driver.real(i) as restart:
            row, head = restart(i), waits // 2 * (i % 2)
            for _ in range(head):
                row = row if row[ENDED] else driver.advance(driver.env, row)
            twin, way = source.copier(driver.env, None), i % len(driver.stops)
            driver.streams.seed(i + 1)
            with source.outside.session(), standing_in():
                copied = driver.play(twin, row, waits - head, way)
            driver.streams.seed(i + 1)
            real = driver.play(driver.env, row, waits - head, way)
        if not _same(copied, real):
            return False
    return True


def remembers(source: Copies, seeded: bool) -> bool:
    """Whether an episode depends on those before it, as through a counter that `reset` keeps."""
    seeds = (0, 0, 1, 0, 2, 3, 0, 4, 5, 6, 7, 0)
    first, *later = _in_turn(source, source.latest, seeds, seeded)
    if not _same(first, _in_turn(source, source.latest, [0], seeded)[0]):
        return False  # `reset` draws from a generator that we cannot seed, so no test works
    return any(not s and not _same(first, e) for s, e in zip(seeds[1:], later, strict=True))


def carries_over(source: Copies) -> bool:
    """Whether an episode depends noticeably on when the one before it was stopped."""
    pairs = []
    for seed in range(0, 16, 2):
        first, again, second = (
            _in_turn(source, source.latest, [seed, seed + 1], source.seeded, waits)[1]
            for waits in (source.horizon, source.horizon, seed % 4 // 2)
        )
        if not _same(first, again):
            return False  # `reset` draws from a generator that we cannot seed, so no test works
        if len(first.rows) != len(second.rows):
            return True
        pairs.append([np.column_stack([e.rows, [e.total] * len(e.rows)]) for e in (first, second)])
    one, other = np.concatenate(pairs, axis=1)
    return bool((np.abs(one - other).mean(axis=0) > _TRACE * one.std(axis=0) + 1e-12).any())


def clear_logs(source: Copies, grown: list[logs.Address]) -> None:
    """Clear those containers that have `grown` from episode to episode and do not affect play."""
    whole = _in_turn(source, source.latest, range(5), seeded=True) if grown else []
    for address in grown:
        cleared = source.copier(source.latest, np.random.default_rng(0))
        logs.clear(cleared, [address])
        with suppress(Exception):  # the env reads its log
            if all(map(_same, whole, _in_turn(source, cleared, range(5), seeded=True))):
                source.latest, source.logs = cleared, [*source.logs, address]


def _in_turn(
    source: Copies, env: Env, seeds: Iterable[int], seeded: bool, waits: int | None = None
) -> list[Episode]:
    """Play one episode after another on a copy of `env`, each with its draws fixed by a seed.

    They go to the horizon, except that the first stops at date `waits` if that is given.
    """
    driver = source.driver
    episodes: list[Episode] = []
    with source.session(0):
        for seed in seeds:
            source.streams.seed(seed)
            env = source.copier(env, np.random.default_rng(seed))
            row = driver.reset(env, seed if seeded else None)
            last = source.horizon if episodes or waits is None else min(waits, source.horizon)
            episodes.append(driver.play(env, row, last))
    return episodes


def grows(source: Copies) -> bool:
    """Whether the env gets larger with each reset, as it does with a log of its episodes."""
    env, rng = source.latest, np.random.default_rng(0)
    sizes = []
    with source.session(0):
        for _ in range(_RESETS):
            env = source.copier(env, rng)
            source.outside.enter(env)
            source.driver.reset(env, 0)
            source.outside.leave(env)
            sizes.append(source.copier.footprint(env))
    return sizes[-1] > sizes[_RESETS // 2] > sizes[1]


def compared_dates(horizon: int) -> list[int]:
    """Return the dates at which distributions are compared: the first few, and a spaced few."""
    return sorted({*range(min(horizon, 3)), *np.linspace(0, horizon, _DATES).round().astype(int)})


def laws_agree(problem: OrdinaryProblem, real: list[Episode], seed: Seed) -> bool:
    """Whether episodes of copies have the same distribution as the `real` ones.

    The real ones must have continued to the horizon, and then taken the first way to stop.
    """
    rng = seed.rng("copies")
    path = [problem.initial(len(real), rng)]
    for t in range(problem.horizon):
        path.append(problem.advance(t, Episodes(*map(np.copy, path[-1])), rng))
    last, dates = problem.horizon, compared_dates(problem.horizon)
    copied = np.hstack([*(path[t].seen for t in dates), problem.payoffs(last, path[-1])[:, :1]])
    played = [[*(x for t in dates for x in e.rows[min(t, len(e.rows) - 1)]), e.total] for e in real]
    return not evidence.laws_differ(np.array(played), copied)


def statistics_keepers(driver: Driver) -> list[Any]:
    """Gymnasium's wrappers that normalise by running statistics, and are still updating them."""
    return [
        layer
        for layer in driver.layers
        if hasattr(type(layer), "update_running_mean") and layer.update_running_mean
    ]


def _same(one: Episode, other: Episode) -> bool:
    a, b = (np.append(episode.rows, episode.total) for episode in (one, other))
    return a.shape == b.shape and np.allclose(a, b, atol=0, equal_nan=True)
