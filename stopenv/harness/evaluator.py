"""The evaluator, which plays agents on chunks of paths and keeps running totals of the scores."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from stopenv.core.budget.chunks import chunk_spans
from stopenv.core.budget.deadline import NEVER, Deadline
from stopenv.core.prices import Measure
from stopenv.core.process import Process
from stopenv.core.scoring import Played
from stopenv.expansion.fitted.martingale import Martingale
from stopenv.expansion.fitted.trial import Measured
from stopenv.harness.chunks import Chunk
from stopenv.harness.episodes import PlainEpisodes, can_pool
from stopenv.harness.ledger import Entry, Ledger
from stopenv.harness.pooling import Pooled, tally_of
from stopenv.harness.reality import Timing, disagreement, real_value, real_variance
from stopenv.harness.results.scores import FixedDate, Score, Term, Threshold, about_the_lead
from stopenv.harness.ties import lacks_episodes
from stopenv.policies.runner import AgentRunner
from stopenv.runtime import progress
from stopenv.runtime.estimates import (
    Estimate,
    Tally,
    control_warning,
    few_paths_warning,
    scaled_counts,
    tally_for,
    total,
    unseen_size,
)
from stopenv.runtime.seeds import Seed
from stopenv.runtime.states import Array
from stopenv.runtime.workers import Workers
from stopenv.sampling.importance.plan import SamplingPlan

_KEPT_PATHS = 2**20  # the values of this many paths are kept for sensitivities, in 8 MB
_FEWEST = 30  # this many paths are scored even if time has run out, to get a standard error


def _measured(
    draw: Callable[[range], Chunk], martingale: Martingale | None, inner: int, rows: range
) -> tuple[Chunk, Measured]:
    return (chunk := draw(rows)), chunk.measure(martingale, inner)


class Evaluator:
    """Scores agents on the same paths, and bounds the optimum with a martingale.

    Workers draw the chunks and compute the martingale on them. Agents play in the caller's thread,
    so they need no locks.
    """

    def __init__(
        self,
        agents: dict[str, AgentRunner],
        process: Process,
        sampling: SamplingPlan,
        martingale: Martingale | None,
        inner: int,
        seed: Seed,
        workers: Workers,
        adds_episodes: bool = True,
        measures: dict[str, Measure] | None = None,
    ) -> None:
        """With `adds_episodes`, plain episodes are also scored wherever they reduce the noise."""
        self.adds_episodes = adds_episodes and can_pool(process, sampling, agents)
        self._plain = PlainEpisodes(agents, process, inner, seed)
        self.agents, self.martingale, self.inner = agents, martingale, inner
        self.seed, self.workers = seed, workers
        self.process, self.sampling, self.paths = process, sampling, 0
        prices, overlap = process.graph.prices, process.workload.overlap
        # Baselines are the simple rules of a log. They need not keep a limit on a
        # measure, so under one they are not compared.
        self._baselines = {} if prices.limit else process.plain.baselines()
        self.measures, self._stops = measures or {}, {name: list[Array]() for name in agents}
        self._tallies, self._typical = Ledger(prices, overlap), 0.0
        self.terms: list[Term] = []  # the terms of the series after the first
        self.first_values: dict[range, Array] = {}  # the first agent's `Z - M`, for early chunks
        self._deviation = 0.0
        self._usual = 0  # the paths that are not importance-sampled, on which dates are counted
        self._best_reward = -math.inf  # the best reward on those paths
        self._look_ahead_steps = dict.fromkeys(agents, 0)
        self._real: dict[str, Estimate] = {}
        self._dates = {name: tally_for(overlap) for name in agents}
        self._counts = {name: np.zeros(self.process.horizon + 1, int) for name in agents}
        self._squares = dict.fromkeys(agents, 0.0)  # squared deviations of the plain rewards
        self._timings = dict.fromkeys(agents, Timing())
        self._scores: tuple[object, list[Score]] = None, []  # a cache: its key, and the scores

    @property
    def episodes(self) -> int:
        """The number of episodes behind the agents' values: the paths, and any plain episodes."""
        return self.paths + self._plain.count

    def run(
        self, paths: int, deadline: Deadline = NEVER, is_enough: Callable[[], bool] = lambda: False
    ) -> None:
        """Score this many more paths, or fewer if the deadline passes or `is_enough` says so."""
        spans = chunk_spans(self.process, paths, self.inner, self.paths)

        def is_done() -> bool:
            if self.adds_episodes:  # between chunks, so that the workers have paths to measure
                for plays in self._plain.catch_up(deadline, self.paths == spans[-1].stop):
                    self._add_plays(plays, None, None)
            return (deadline.has_passed() and self.paths >= _FEWEST) or is_enough()

        self.run_chunks(spans, is_done)

    def run_chunks(self, spans: list[range], is_done: Callable[[], bool] = lambda: False) -> None:
        """Score these chunks of paths. Evaluators with one seed make the same draws for a chunk."""
        for runner in self.agents.values():
            runner.approve(sum(map(len, spans)))

        draw = partial(Chunk.drawn, self.process, self.seed, sampling=self.sampling)
        measure = partial(_measured, draw, self.martingale, self.inner)
        done = self.workers.parallel_stream(measure, spans, self.process)
        # Copies of an env cannot leave a worker process, so for agents that need those copies the
        # chunk is drawn again here.
        must_redraw = (
            self.workers.pool
            and not self.process.workload.states_travel
            and any(runner.plans or runner.chooses for runner in self.agents.values())
        )
        with self.sampling.guard():
            for rows, (chunk, measured) in zip(progress.track(spans, "Scoring"), done, strict=True):
                earned = self._add(draw(rows) if must_redraw else chunk, measured)
                if rows.start < _KEPT_PATHS:
                    self.first_values[rows] = earned
                if is_done():
                    break

    def _add(self, chunk: Chunk, measured: Measured) -> Array:
        """Play every agent on a chunk, and tally the results. Return the first agent's values."""
        trial, figures, plays = chunk.trial, {}, {}
        if not self.paths:
            self._typical, self._deviation = measured.typical, measured.deviation
        self.paths += trial.size
        usual = np.flatnonzero(trial.usual) if trial.usual.any() else np.zeros(1, int)
        if trial.path:
            best = max(rewards.max(axis=0)[usual].max() for rewards in trial.rewards)
            self._best_reward = max(self._best_reward, best)
        for name, runner in self.agents.items():
            plays[name], timing = chunk.play(runner, self.workers)
            figures[name] = trial.figures(plays[name], measured.increments, self.measures)
            self._timings[name] = self._timings[name].plus(timing)
            if self.process.workload.episodes and self.process.graph.is_one_stop:
                self._stops[name].append(plays[name].dates[0])
            self._look_ahead_steps[name] = runner.look_ahead_steps()
        self._add_plays(plays, usual, trial.weights)
        if self.adds_episodes and measured.maxima is not None:
            values = {name: own.net for name, own in figures.items()}
            self._plain.note(trial, measured.maxima[0], plays, values)
        baselines = {name: trial.followed(own) for name, own in self._baselines.items()}
        self._tallies.add(Entry(measured.maxima, figures, baselines))
        return self.process.graph.prices.values(next(iter(figures.values())))[0]

    def _add_plays(
        self, plays: dict[str, Played], usual: Array | None, weights: Array | None
    ) -> None:
        """Tally the rewards' variance, and the stopping dates of the `usual` paths or of all."""
        graph, n = self.process.graph, len(next(iter(plays.values())).rewards)
        usual = np.arange(n) if usual is None else usual
        self._usual += len(usual)
        for name, played in plays.items():
            self._dates[name].add(played.mean_dates(graph)[usual])
            self._counts[name] += played.counts(graph, usual)
            self._squares[name] += n * real_variance(played, weights, graph.prices.rate)

    @property
    def _upper(self) -> Tally | None:
        return self._tallies["upper",] if self.process.upper_kind else None

    def mean_length(self) -> float:
        """The mean length of the first agent's cycles, or 1 if there is no renewal."""
        if not (prices := self.process.graph.prices).renews:
            return 1.0
        return self._tallies["length", next(iter(self.agents))].estimate().mean + prices.head

    def late_shares(self) -> dict[str, float]:
        """The share of each agent's episodes that reached the horizon."""
        return {name: float(counts[-1] / self._usual) for name, counts in self._counts.items()}

    @property
    def _pooled(self) -> Pooled | None:
        return self._plain.pooled()

    def scores(self) -> list[Score]:
        if self._scores[0] != (now := (self.episodes, len(self.terms), len(self._real))):
            best = max(self.agents, key=lambda name: self._value(name).mean)
            self._scores = now, [self._score(name, best) for name in self.agents]
        return self._scores[1]

    def series(self) -> list[Term]:
        """The terms whose sum is the upper bound."""
        if not self._upper:
            return []
        more = (self.martingale.features.last - 1) * self.inner if self.martingale else 0
        steps = self.paths * (self.process.horizon * (self.inner + 1) + more)
        upper = self._pooled.upper if self._pooled else self._upper.estimate
        series = [Term(upper(self.unseen()), self.paths, steps)]
        gap = max(self.first_gap().mean, 0.0)
        for term in self.terms:  # noise must not take the bound under what the policy earns
            mean = max(term.value.mean, -gap)
            series.append(replace(term, value=replace(term.value, mean=mean)))
            gap += mean
        return series

    def first_gap(self) -> Estimate:
        """The distance between the first term of the series and the first agent's value."""
        return self._regret(next(iter(self.agents)))

    def unseen(self) -> float:
        """The size of an event that every path may have missed; 0 if the problem draws nothing."""
        plain = [self._plain_value(name) for name in self.agents]
        return unseen_size(plain, self.episodes, self.sampling.is_random, self._deviation)

    def all_agree(self) -> bool:
        """Whether a random problem gave every path the same figures."""
        size, values = self.unseen(), [self._tallies["value", name] for name in self.agents]
        return size > 0 and all(tally.is_constant(size) for tally in values)

    def warnings(self) -> list[str]:
        # A rare event in the plain rewards is a worry only if it is not importance-sampled.
        kinds = ("value",) if self.sampling.has_rare_events else ("value", "plain")
        own = [self._main_tally(kind, name) for kind in kinds for name in self.agents]
        messages = [message for runner in self.agents.values() for message in runner.warnings()]
        for name in self.agents:
            control = self._tallies["control", name]
            messages += control_warning(name, control, self.unseen(), self._typical)
        return few_paths_warning(self._upper or own[0], own, self._typical) + messages

    def _main_tally(self, kind: str, name: str) -> Tally:
        """The tally of the paths, or that of the plain episodes if those have more weight."""
        if (pooled := self._pooled) and (kind == "plain" or pooled.weights[name] < 1 / 2):
            return tally_of(pooled.rewards[name])
        return self._tallies[kind, name]

    def graph_notes(self) -> list[str]:
        return self.process.graph.notes(self._best_reward)

    def notes(self) -> list[str]:
        notes = []
        for name, baseline in product(self.agents, self._baselines):
            lead = self._tallies["lead", name, baseline].estimate()
            notes.append(about_the_lead(name, baseline, lead, lead.interval[0] > 0))
        return [*notes, *self.graph_notes()]

    def check_against_real_episodes(self, seconds: float) -> list[str]:
        """Play each agent on the real env, if there is one, and warn where the scores differ."""
        messages, renews = [], self.process.graph.prices.renews
        for name, runner in self.agents.items():
            if real := real_value(self.process, runner, seconds, self.seed.rng("real")):
                self._real[name], self._timings[name] = real.value, real.timing
                deviation = math.sqrt(self._squares[name] / self.episodes)
                deviation = max(deviation, real.least_deviation) / real.length
                messages += disagreement(
                    name, self._value(name), deviation, real.value, real.episodes, renews
                )
        return messages

    def _value(self, name: str, unseen: float = 0.0) -> Estimate:
        if self._pooled:
            return self._pooled.value(name, unseen)
        return self._tallies["value", name].estimate(unseen)

    def _plain_value(self, name: str) -> Estimate:
        if self._pooled:
            return self._pooled.plain_values[name]
        return self._tallies["plain", name].estimate()

    def _regret(self, name: str) -> Estimate:
        if self._pooled:
            return self._pooled.regret(name)
        return self._tallies["regret", name].estimate()

    def _difference(self, one: str, other: str) -> Estimate:
        if one == other:
            return Estimate(0.0, 0.0)
        unseen = self._reward_deviation(one, other)
        if self._pooled:
            return self._pooled.difference(one, other, unseen)
        return self._tallies["difference", one, other].estimate(unseen)

    def _reward_deviation(self, *names: str) -> float:
        """The largest standard deviation of these agents' rewards."""
        return max(self._plain_value(name).stderr for name in names) * math.sqrt(self.episodes)

    def _score(self, name: str, best: str) -> Score:
        runner, counts = self.agents[name], self._counts[name]
        series = [term.value for term in self.series()]
        difference, timing = self._difference(name, best), self._timings[name]
        too_few = name != best and lacks_episodes(
            difference.interval,
            self._reward_deviation(name, best),
            self.episodes,
            self.unseen() > 0,
        )
        return Score(
            name=name,
            value=self._value(name, self.unseen()),
            plain_value=self._plain_value(name),
            regret=total([self._regret(name), *series[1:]]) if series else None,
            difference=difference,
            upper=total(series) if series else None,
            stopping_date=self._dates[name].estimate(),
            stopping_counts=scaled_counts(counts, self.episodes / self._usual),
            fit_seconds=runner.fitting.seconds,
            fit_steps=runner.fitting.steps,
            decision_seconds=timing.each,
            rule=runner.agent.describe(),
            agent=runner.agent,
            upper_kind=self.process.upper_kind,
            real_value=self._real.get(name),
            look_ahead_steps=self._look_ahead_steps[name],
            fixed_date=self._against(name, "fixed_date", FixedDate),
            threshold=self._against(name, "threshold", Threshold),
            _stops=np.concatenate(self._stops[name]) if self._stops[name] else None,
            measures={key: self._measure(name, key) for key in self.measures},
            _upper_only_for=self.process.upper_only_for,
            _episodes=self.episodes,
            _too_few_episodes=too_few,
            _decision_is_batched=timing.is_batched,
        )

    def _measure(self, name: str, key: str) -> Estimate:
        """The mean of a measure. If all paths agree, its interval allows for a rare change of 1."""
        tally = self._tallies["measure", name, key]
        return tally.estimate(float(self.sampling.is_random and tally.is_constant()))

    def _against(self, name: str, baseline: str, kind: type) -> Any:
        """The score of a baseline and the agent's lead over it, as a `kind`, if there is one."""
        if baseline not in self._baselines:
            return None
        keys = ("baseline", baseline), ("lead", name, baseline)
        value, lead = (self._tallies[key].estimate() for key in keys)
        return kind(value=value, lead=lead, **self._baselines[baseline].words)
