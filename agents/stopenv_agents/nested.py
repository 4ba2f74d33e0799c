"""Algorithm A' by nested simulation: stop when the estimate of `-Z^k_t` is under a threshold."""

from dataclasses import dataclass

import numpy as np

from stopenv import Problem, StopEnvError, Training, effort, progress, states
from stopenv.expansion import nested as nesting
from stopenv.expansion import schedule
from stopenv.expansion.budget import approve
from stopenv.expansion.guaranteed import UnitProblem
from stopenv.expansion.nested import Nested, no_maxima
from stopenv.playing import Player
from stopenv.regression.threshold import tuned_threshold
from stopenv.seeds import Seed
from stopenv.simulator import DATE, REWARD, SEEN, Simulator
from stopenv.states import Array, State
from stopenv.workers import Workers, spans


@dataclass(frozen=True)
class NestedPolicy:
    depth: int
    inner: int
    thresholds: Array  # one for each date
    floor: float | None = None  # no early stop on a reward at or under it

    @classmethod
    def tuned(cls, training: Training, nested: Nested, depth: int, paths: int) -> "NestedPolicy":
        """Thresholds chosen backwards, each the best given the later ones."""
        chunks = spans(paths, min(nesting.chunk_paths(nested, depth), -(-paths // 8)))

        def simulate(rows: slice) -> Array:
            rng = training.rng("tuning", rows.start)
            return np.array(nested.along_fresh_paths(depth, rows.stop - rows.start, rng)[:2])

        done = progress.track(training.workers.stream(simulate, chunks), "Tuning", len(chunks))
        rewards, z = np.concatenate(list(done), axis=2)
        earned, thresholds = rewards[-1], np.zeros(training.horizon)
        floor = float(earned.min())
        for t in reversed(range(training.horizon)):
            if (free := rewards[t] > floor).any():
                thresholds[t] = tuned_threshold(
                    -z[t, free], (rewards[t] - earned)[free], evidence=0
                )
            earned = np.where(free & (-z[t] <= thresholds[t]), rewards[t], earned)
        return cls(depth, nested.inner, thresholds, floor)

    def approve(self, simulator: Simulator, episodes: int, budget: int | None) -> None:
        calls = episodes * sum(Nested(simulator, self.inner).calls(self.depth))
        approve(simulator, calls, budget, self.depth)

    def player(self, simulator: Simulator, n: int, seed: Seed, workers: Workers) -> Player:
        nested, maxima = Nested(simulator, self.inner), no_maxima(self.depth, n)

        def play(t: int, rows: Array, observations: Array, state: State) -> Array:
            def estimate(part: slice) -> Array:
                own = maxima[:, rows[part]]
                z = nested.levels(t, states.take(state, part), own, seed.rng(t, part.start))
                maxima[:, rows[part]] = own
                return z

            parts = spans(len(rows), nesting.chunk_paths(nested, self.depth))
            near = -np.concatenate(workers.map(estimate, parts)) <= self.thresholds[t]
            return near if self.floor is None else near & (observations[:, REWARD] > self.floor)

        return play


@dataclass(frozen=True)
class GuaranteedPolicy:
    """With the paper's depth, sample sizes and threshold."""

    unit: UnitProblem

    def approve(self, simulator: Simulator, episodes: int, budget: int | None) -> None:
        depth, _ = schedule.plan_of_a_prime(simulator.horizon, self.unit.epsilon)
        approve(simulator, episodes * self.unit.count.a_prime(self.unit.epsilon), budget, depth)

    def player(self, simulator: Simulator, n: int, seed: Seed, workers: Workers) -> Player:
        unit = self.unit
        past: list[tuple[Array, State]] = []

        def play(t: int, rows: Array, observations: Array, state: State) -> Array:
            history = [states.take(old, np.searchsorted(alive, rows)) for alive, old in past]
            if unit.shifted:
                state = unit.shifted.lift(
                    t, state, history[-1] if t else None, seed.rng("shift", t)
                )
            past.append((rows, state))
            return schedule.algorithm_a_prime(
                unit.simulator, [*history, state], unit.epsilon, seed.child(t), workers
            )

        return play


def default_sizes(training: Training, depth: int) -> tuple[Nested, int]:
    """The inner sample and the tuning paths that leave time for a default evaluation."""
    simulator = training.simulator
    evaluation = effort.plan(simulator, training.effort).evaluation_paths
    calls = effort.allowance(training.effort) / effort.step_seconds(simulator)
    nested = nesting.affordable(simulator, depth, 0.7 * calls, 2 * evaluation)
    if training.steps is not None:
        frugal = nesting.affordable(simulator, depth, training.steps, 1_000)
        nested = min(nested, frugal, key=lambda option: option.inner)
    return nested, evaluation


class Lanes:
    """Episodes shown one observation at a time, each with the memory that nesting needs."""

    def __init__(
        self, simulator: Simulator, policy: NestedPolicy | GuaranteedPolicy, seed: Seed
    ) -> None:
        self._simulator, self._policy, self._seed = simulator, policy, seed
        self._episodes = 0
        self._open: dict[int, tuple[Player, int, int]] = {}  # the last date and action too

    def action(self, lane: int, observation: Array) -> int:
        simulator, t = self._simulator, int(observation[DATE])
        if type(simulator.problem).observe is not Problem.observe:
            raise StopEnvError(
                f"{simulator.name}'s observations do not give its state, which nested simulation "
                "continues from. Call agent.act(env) in place of agent.predict(observation)."
            )
        if t == simulator.horizon:
            return 1
        if t == 0:
            self._episodes += 1
            seed = self._seed.child(self._episodes)
            self._open[lane] = self._policy.player(simulator, 1, seed, Workers()), -1, 0
        if lane not in self._open or t - self._open[lane][1] not in (0, 1):
            raise StopEnvError(
                f"The nested agent decides from the whole history, but got date {t} out of turn. "
                "Show it every date from 0, or call agent.act(env)."
            )
        player, last_date, action = self._open[lane]
        if t > last_date:
            state = states.unflatten(observation[None, SEEN], simulator.specimen)
            action = int(player(t, np.zeros(1, int), observation[None], state)[0])
            self._open[lane] = player, t, action
        return action
