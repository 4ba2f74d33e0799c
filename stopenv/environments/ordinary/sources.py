"""Where episodes come from: copies of the env, replays of it, or the env alone."""

import gc
import math
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, Protocol

import numpy as np

from stopenv.environments.ordinary import logs
from stopenv.environments.ordinary.copying import Copier
from stopenv.environments.ordinary.driver import Driver, Env, Restart, Row
from stopenv.environments.ordinary.outside import Outside
from stopenv.environments.ordinary.stand_ins import (
    NUMPY_STAND_IN,
    PYTHON_STAND_IN,
    draw_from,
    standing_in,
)
from stopenv.environments.ordinary.streams import Streams, draw_seed
from stopenv.errors import NonconformingError
from stopenv.problems.episodic import ENDED, PAID


class Source(Protocol):
    """A supplier of episodes. A *handle* is what it needs to go on from an episode at one date."""

    driver: Driver
    horizon: int

    def session(self, seed: int) -> AbstractContextManager[None]:
        """Open the context that the calls below need. `seed` seeds the shared generators."""

    def start(self, rng: np.random.Generator, /) -> tuple[Any, Row]: ...

    def advance(self, handle: Any, row: Row, rng: np.random.Generator, /) -> tuple[Any, Row]: ...

    def pay(self, handle: Any, action: Any, rng: np.random.Generator, /) -> float:
        """Return the reward of `action`, which must end the episode. The handle stays usable."""

    def changed(self) -> list[str]:
        """Return the attributes that episodes shared as constants, but that have changed."""


def stopping_is_random(source: Source, handles: Iterable[Any], rng: np.random.Generator) -> bool:
    """Whether repeating a stop from one of these handles is seen to change its reward."""
    with source.session(0):
        return any(
            len({source.pay(handle, action, rng) for _ in range(4)}) > 1
            for handle in handles
            for action in source.driver.stops
        )


class Copies:
    """Episodes from copies. A handle is a copy of the env, which is copied again for each step.

    Each episode resets a copy of the one before, so a counter that `reset` keeps runs on.
    """

    def __init__(self, driver: Driver, copier: Copier, horizon: int) -> None:
        self.driver, self.copier, self.horizon = driver, copier, horizon
        self.latest = copier(driver.env, np.random.default_rng(0))
        stand_ins = {"RandomState": NUMPY_STAND_IN, "Random": PYTHON_STAND_IN}
        self.streams = Streams(driver.streams.named | stand_ins)
        self.outside = Outside(driver.layers)
        self.can_step = True  # if false, a copy is good only for a `reset`
        self.seeded = True  # whether `reset` gets a seed
        self.chained = True  # whether the next episode resets a copy of this one's start
        self.logs: list[logs.Address] = []  # cleared between episodes
        self.played_out = False  # whether it resets a copy of this one's end instead
        self.is_portable = False  # whether each session may start from the same env

    @contextmanager
    def session(self, seed: int) -> Iterator[None]:
        first, collects = self.latest, gc.isenabled()
        with self.streams.isolated(seed), self.outside.session(), standing_in():
            try:
                gc.disable()  # or it would search the new copies for cycles again and again
                yield
            finally:
                if collects:
                    gc.enable()
                self.latest = first if self.is_portable else self.latest

    def start(self, rng: np.random.Generator) -> tuple[Env, Row]:
        # The stand-ins are off here, since `reset` may set a seed and rely on the draws that
        # follow.
        env = self._entered(self.latest, rng, None)
        row = self.driver.reset(env, draw_seed(rng) if self.seeded else None)
        self.outside.leave(env)
        if self.played_out:
            self.latest = self._entered(env, np.random.default_rng(draw_seed(rng)), None)
            self.driver.play(self.latest, row, self.horizon)
            self.outside.leave(self.latest)
            logs.clear(self.latest, self.logs)
        elif self.chained:
            self.latest = env
        return env, row

    def advance(self, env: Env, row: Row, rng: np.random.Generator) -> tuple[Env, Row]:
        twin, outside = self.copier(env, rng), self.outside
        NUMPY_STAND_IN.row = PYTHON_STAND_IN.row = rng
        if not outside.is_written:
            return twin, self.driver.advance(twin, row)
        outside.enter(twin)
        row = self.driver.advance(twin, row)
        outside.leave(twin)
        return twin, row

    def pay(self, env: Env, action: Any, rng: np.random.Generator) -> float:
        twin = self._entered(env, rng, rng)
        reward = self.driver.stop(twin, action)
        self.outside.leave(twin)
        return reward

    def changed(self) -> list[str]:
        return self.copier.changed()

    def _entered(self, env: Env, rng: np.random.Generator, row: np.random.Generator | None) -> Env:
        twin = self.copier(env, rng)
        self.outside.enter(twin)
        draw_from(row)
        return twin


Recording = tuple[int | None, list[Row], int]  # an episode's seed, its rows, and a date


class Replays:
    """Episodes from replays. A handle is a recorded real episode and a date in it.

    The reward of a stop is found by playing the episode again from its seed. If episodes are not
    `seeded`, that reward is unknown.
    """

    def __init__(self, driver: Driver, horizon: int, seeded: bool) -> None:
        self.driver, self.horizon, self.seeded = driver, horizon, seeded
        self._restart: Restart | None = None

    @contextmanager
    def session(self, seed: int) -> Iterator[None]:
        with self.driver.real(seed) as self._restart:
            try:
                yield
            finally:
                self._restart = None

    def start(self, rng: np.random.Generator) -> tuple[Recording, Row]:
        assert self._restart
        seed = draw_seed(rng) if self.seeded else None
        rows = self.driver.play(self.driver.env, self._restart(seed), self.horizon).rows
        return (seed, rows, 0), rows[0]

    def advance(
        self, recording: Recording, row: Row, rng: np.random.Generator
    ) -> tuple[Recording, Row]:
        seed, rows, t = recording
        return (seed, rows, t + 1), rows[t + 1]

    def pay(self, recording: Recording, action: Any, rng: np.random.Generator) -> float:
        assert self._restart
        (seed, rows, t), driver = recording, self.driver
        if seed is None:
            return math.nan
        row = self._restart(seed)
        for _ in range(t):
            row = row if row[ENDED] else driver.advance(driver.env, row)
        if row != rows[t] and not np.allclose(row, rows[t], equal_nan=True):
            raise NonconformingError(
                f"{driver.name} cannot be copied, so stopenv replays its episodes from their "
                "seeds. That worked at first, but one seed has now given two different episodes "
                f"(with total rewards of {row[PAID]:g} and {rows[t][PAID]:g} by date {t}). Make "
                "the seed of `reset` fix every random draw."
            )
        return driver.stop(driver.env, action)

    def changed(self) -> list[str]:
        return []
