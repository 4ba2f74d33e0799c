"""Playing agents on fresh paths, a chunk at a time, and keeping their totals."""

import time
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from stopenv import progress, states
from stopenv.agent import Agent
from stopenv.estimates import Estimate, Tally
from stopenv.fitted.martingale import Martingale, worth_stopping
from stopenv.harness.results import Score
from stopenv.seeds import Seed
from stopenv.simulator import Simulator
from stopenv.states import Array, State
from stopenv.workers import Workers

_CHUNK_ENTRIES = 8_000_000
_CHUNK_PATHS = 1_024
_FEW_PATHS = 20


def chunk_size(simulator: Simulator, paths: int) -> int:
    """Paths to hold at once. It never depends on the cores, so neither do the numbers."""
    entries = (simulator.horizon + 1) * (simulator.width + 6)
    return max(1, min(_CHUNK_PATHS, _CHUNK_ENTRIES // entries, -(-paths // 8)))


@dataclass(frozen=True)
class Chunk:
    """Evaluation paths. The arrays have shape (horizon + 1, n), but `maxima` (n,)."""

    seed: Seed
    path: list[State]
    rewards: Array
    net: Array  # Z - M
    maxima: Array  # max_t (Z_t - M_t)


class Scoreboard:
    """Totals for some agents. `run` may be called again to add more paths."""

    def __init__(
        self,
        agents: dict[str, Agent],
        martingale: Martingale,
        inner: int,
        seed: Seed,
        workers: Workers,
    ) -> None:
        self._agents, self._martingale, self.inner = agents, martingale, inner
        self._seed, self._workers = seed, workers
        self._simulator = martingale.features.simulator
        self._upper = Tally()
        self._tallies: dict[tuple[str, ...], Tally] = defaultdict(Tally)
        self._counts = {name: np.zeros(self._simulator.horizon + 1, int) for name in agents}
        self._seconds = dict.fromkeys(agents, 0.0)

    @property
    def paths(self) -> int:
        return self._upper.count

    def run(self, paths: int, deadline: float = np.inf) -> None:
        """Score `paths` more paths, or those that are done at `deadline` on the monotonic clock."""
        for agent in self._agents.values():
            agent._approve(paths)
        size = chunk_size(self._simulator, paths)
        end = self.paths + paths
        starts = range(self.paths, end, size)
        work = ((start, min(size, end - start)) for start in starts)
        chunks = self._workers.stream(lambda item: self._simulate(*item), work)
        for chunk in progress.track(chunks, "Scoring", len(starts)):
            self._add(chunk)
            if time.monotonic() > deadline and self.paths > 1:
                break

    def _simulate(self, start: int, n: int) -> Chunk:
        simulator, seed = self._simulator, self._seed.child("evaluation", start)
        path = simulator.path(n, seed.rng("outer"))
        rewards = np.stack([simulator.reward(t, state) for t, state in enumerate(path)])
        martingale = self._martingale.along(path, self.inner, seed.rng("inner"))
        maxima = np.max(worth_stopping(rewards, self._martingale.floor) - martingale, axis=0)
        return Chunk(seed, path, rewards, rewards - martingale, maxima)

    def _add(self, chunk: Chunk) -> None:
        self._upper.add(chunk.maxima)
        values, columns = {}, np.arange(len(chunk.maxima))
        for name, dates in self._play(chunk):
            values[name] = chunk.net[dates, columns]
            self._tallies["value", name].add(values[name])
            self._tallies["plain", name].add(chunk.rewards[dates, columns])
            self._tallies["regret", name].add(chunk.maxima - values[name])
            self._tallies["date", name].add(dates)
            self._counts[name] += np.bincount(dates, minlength=len(chunk.path))
        for one, other in combinations(values, 2):
            self._tallies["difference", one, other].add(values[one] - values[other])

    def _play(self, chunk: Chunk) -> Iterator[tuple[str, Array]]:
        """Each agent's stopping dates. It sees copies, one date at a time, on this thread."""
        n, horizon = len(chunk.maxima), self._simulator.horizon
        observations: dict[int, Array] = {}
        for name, agent in self._agents.items():
            player = agent._player(n, chunk.seed.child("look-ahead"), self._workers)
            dates, rows = np.full(n, horizon), np.arange(n)
            for t in range(horizon):
                if t not in observations:
                    observations[t] = self._simulator.observation(t, chunk.path[t])
                shown = observations[t][rows], states.take(chunk.path[t], rows)
                start = time.perf_counter()
                stop = player(t, rows, *shown)
                self._seconds[name] += time.perf_counter() - start
                dates[rows[stop]], rows = t, rows[~stop]
                if not len(rows):
                    break
            yield name, dates

    def difference(self, one: str, other: str) -> Estimate:
        """The paired difference in value, `one` less `other`."""
        if one == other:
            return Estimate(0.0, 0.0)
        if ("difference", one, other) in self._tallies:
            return self._tallies["difference", one, other].estimate()
        reverse = self.difference(other, one)
        return Estimate(0.0 - reverse.mean, reverse.stderr)

    def scores(self) -> list[Score]:
        best = max(self._agents, key=lambda name: self._tallies["value", name].estimate().mean)
        return [self._score(name, best) for name in self._agents]

    def _score(self, name: str, best: str) -> Score:
        agent, counts = self._agents[name], self._counts[name]
        assert agent._fitting is not None
        decisions = counts @ np.minimum(np.arange(1, len(counts) + 1), len(counts) - 1)
        return Score(
            name=name,
            value=self._tallies["value", name].estimate(),
            plain_value=self._tallies["plain", name].estimate(),
            regret=self._tallies["regret", name].estimate(),
            difference=self.difference(name, best),
            upper=self._upper.estimate(),
            stopping_date=self._tallies["date", name].estimate(),
            stopping_counts=counts.tolist(),
            fit_seconds=agent._fitting.seconds,
            fit_steps=agent._fitting.steps,
            decision_seconds=self._seconds[name] / max(int(decisions), 1),
            agent=agent,
        )

    def warnings(self) -> list[str]:
        """A warning if a few paths carry an estimate: the normal law then says little."""
        scale = abs(self._upper.estimate().mean)
        watched = [self._upper]
        watched += [
            self._tallies[kind, name] for kind in ("value", "plain") for name in self._agents
        ]
        for tally in watched:
            few = tally.carriers() < min(_FEW_PATHS, self.paths / 50)
            if few and tally.estimate().stderr > 0.02 * scale:
                return [
                    f"A few paths (about {max(tally.carriers(), 1):.0f} of {self.paths:,}) carry "
                    "the estimate, as with a rare large prize or heavy tails, so the standard "
                    "errors cannot be trusted. Use more paths, or pay the expected reward."
                ]
        return []
