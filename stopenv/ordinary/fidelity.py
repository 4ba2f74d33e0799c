"""Whether copies of an env go on as the env itself would. If not, they are not used."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np

from stopenv import evidence
from stopenv.episodic import ENDED
from stopenv.ordinary import logs
from stopenv.ordinary.driver import Driver, Env, Episode
from stopenv.ordinary.problem import Episodes, OrdinaryProblem
from stopenv.ordinary.sources import Copies
from stopenv.seeds import Seed

_DATES = 8  # at which laws are compared


def exact_copies_agree(source: Copies, episodes: int) -> bool:
    """An exact copy, played first, must do just what the real env then does."""
    driver, last = source.driver, source.horizon
    for i, waits in enumerate(np.linspace(0, last, episodes).round().astype(int).tolist()):
        with driver.real(i) as restart:
            row, head = restart(i), waits // 2 * (i % 2)
            for _ in range(head):
                row = row if row[ENDED] else driver.advance(driver.env, row)
            played = []
            for env in (source.copier(driver.env, None), driver.env):
                driver.streams.seed(i + 1)
                played.append(driver.play(env, row, waits - head, i % len(driver.stops)))
        if not _same(*played):
            return False
    return True


def remembers(source: Copies, seeded: bool) -> bool:
    """Whether an episode depends on those before it, as through a counter that `reset` keeps."""
    seeds = (0, 0, 1, 0, 2, 3, 0, 4, 5, 6, 7, 0)
    first, *later = _in_turn(source, source.latest, seeds, seeded)
    if not _same(first, _in_turn(source, source.latest, [0], seeded)[0]):
        return False  # `reset` draws from a source of its own, and nothing can be told
    return any(not s and not _same(first, e) for s, e in zip(seeds[1:], later, strict=True))


def clear_logs(source: Copies, grown: list[logs.Address]) -> None:
    """Of the containers that have `grown` from episode to episode, clear those that it ignores."""
    whole = _in_turn(source, source.latest, range(5), seeded=True) if grown else []
    for address in grown:
        cleared = source.copier(source.latest, np.random.default_rng(0))
        logs.clear(cleared, [address])
        with suppress(Exception):  # the env reads its log
            if all(map(_same, whole, _in_turn(source, cleared, range(5), seeded=True))):
                source.latest, source.logs = cleared, [*source.logs, address]


def _in_turn(source: Copies, env: Env, seeds: Iterable[int], seeded: bool) -> list[Episode]:
    """Episodes of a copy of `env`, one after another, each with all its draws fixed by a seed."""
    driver, episodes = source.driver, []
    with source.session(0):
        for seed in seeds:
            source.streams.seed(seed)
            env = source.copier(env, np.random.default_rng(seed))
            row = driver.reset(env, seed if seeded else None)
            episodes.append(driver.play(env, row, source.horizon))
    return episodes


def grows(source: Copies) -> bool:
    """Whether the env gets larger with each reset, as it does with a log of its episodes."""
    env, rng = source.latest, np.random.default_rng(0)
    sizes = []
    with source.session(0):
        for _ in range(40):
            env = source.copier(env, rng)
            source.driver.reset(env, 0)
            sizes.append(source.copier.footprint(env))
    return sizes[-1] > sizes[20] > sizes[1]


def laws_agree(problem: OrdinaryProblem, real: list[Episode], seed: Seed) -> bool:
    """`real` are episodes that continued to the horizon, and then took the first way to stop."""
    rng = seed.rng("copies")
    path = [problem.initial(len(real), rng)]
    for t in range(problem.horizon):
        path.append(problem.advance(t, Episodes(*map(np.copy, path[-1])), rng))
    last = problem.horizon
    dates = sorted({*range(min(last, 3)), *np.linspace(0, last, _DATES).round().astype(int)})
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
