"""The adapter that makes an ordinary env a process, and plays its real episodes."""

from collections.abc import Callable
from typing import Any

import numpy as np

from stopenv.core.process import Costs, RealEpisodes, RealPlay
from stopenv.errors import StopEnvError
from stopenv.problems.episodic import EpisodicProblem
from stopenv.problems.measures import measure_of_seen
from stopenv.problems.problem import Problem
from stopenv.problems.several import underlying
from stopenv.problems.simulator import Simulator
from stopenv.problems.timings import pace_of
from stopenv.runtime import states
from stopenv.runtime.seeds import Seed
from stopenv.runtime.states import Array, State

SECONDS_PER_DECISION = 1e-4  # the nominal time of one decision of a controller
# A reward this many standard deviations from its estimate is taken to come from another env.
_FAR_OFF = 0.25
_RARE_IN_A_STOP = (
    "This env has a rare event, and it sometimes ignores a stop. stopenv cannot oversample that "
    "event in the steps after an ignored stop, so both bounds may miss it there. Write the env as "
    "a stopenv.Problem, whose `may_stop` says when a stop is allowed."
)
_EACH_USE = (
    "Each use of a right earns the total reward of an episode that is stopped at that date, "
    "including the rewards of its earlier steps. After the episode has ended by itself, a use "
    "earns its final total."
)


class EnvProcess(Simulator, adapts=EpisodicProblem):
    """The process of an ordinary env. Its state holds a copy of the env, or a replay, per path."""

    problem: Any  # an `OrdinaryProblem`
    is_examined = True

    def __init__(self, problem: Problem) -> None:
        env: Any = underlying(problem)
        self.stops_take_a_step = env.driver.stops_take_a_step
        super().__init__(problem)
        if self.prices.renews and env.driver.ignored:
            raise StopEnvError(
                f"A stop does not always end an episode of {self.name} at once, so stopenv cannot "
                "tell how long a cycle lasts. If the stop action restarts the process, give "
                "stopenv.Renewal the original env, not the result of stopenv.make. Otherwise write "
                "it as a stopenv.Problem, whose `may_stop` says when a stop is allowed."
            )
        self.upper_kind, self.upper_only_for = env.upper_kind, env.upper_only_for
        self.ways, self.reward_is_settled = len(env.driver.stops), env.reward_is_settled
        self.workload = env.workload

    def payoffs(self, t: int, state: State) -> Array:
        return self.finite("reward", t, self.problem.payoffs(t, state))

    def examples(self, n: int, rng: np.random.Generator) -> tuple[Array, Array] | None:
        found: tuple[Array, Array] | None = self.problem.examples(n, rng)
        return found

    def measure(self, source: Callable[[int, State], Any] | str) -> Callable[[int, State], Any]:
        return measure_of_seen(self, source, width=self.problem.driver.width)

    def exact_memory(self) -> Any:
        return self.problem.exact_memory()

    def concealed(self, t: int, state: State, before: State | None, seed: Seed) -> State:
        return self.problem.concealed(t, state, before, seed)

    def overrun(self, state: State, paths: Array) -> Array:
        paid: Array = self.problem.running_out(states.take(state, paths))
        return paid

    def to_read(self, state: State) -> State:
        return state

    def counted_costs(self) -> Costs:
        counted: Costs = self.problem.costs()
        # If the env is slow, the clock may have set how many episodes were counted.
        self.pace.set_sizes |= pace_of(self.problem).set_sizes
        return counted

    def timed_costs(self, counted: Costs) -> Costs:
        timed: Costs = self.problem.timed_costs()
        return timed

    def env_spec(self) -> dict[str, Any]:
        return dict(self.problem.env_spec())

    def state_reader(self, env: Any, view: Simulator) -> Callable[[int, Array], State]:
        if not self.problem.needs_the_env:
            return lambda t, seen: self.problem.state_of(None, seen)
        if env is None and not self.problem.reward_is_settled:
            raise StopEnvError(
                "This agent looks ahead on copies of the env that you are playing, so it needs "
                "that env. Pass it in, as agent.controller(env)."
            )
        before = None

        def state_at(t: int, seen: Array) -> State:
            nonlocal before
            state = self.problem.state_of(env, seen)
            if env is None and view.view:  # make sure that it is the env in play
                before = view.lifted(t, state, before if t else None)
                error = view.shown(t, before) - self.reward(t, state)
                if abs(error[0]) > _FAR_OFF * view.view.deviation + 1e-9:
                    raise StopEnvError(
                        "This agent looks ahead on copies of the env, but the env that you are "
                        "playing is not the one that it was trained on. Pass yours in, as "
                        "agent.controller(env)."
                    )
            return state

        return state_at

    def for_several_stops(self, at_least: int) -> Problem:
        if self.upper_kind is None:
            raise StopEnvError(
                f"Several rights need the reward for stopping at every date, but {self.name} "
                "cannot be copied or replayed, so an episode shows only one. To see why, run "
                "`stopenv check` on the env without rights."
            )
        if self.problem.driver.repeats_stops:
            raise StopEnvError(
                f"A stop does not always end an episode of {self.name} at once, so two rights "
                "could collect one payoff. Write it as a stopenv.Problem, whose `may_stop` says "
                "when a stop is allowed."
            )
        return super().for_several_stops(at_least)

    def findings(self) -> tuple[list[str], list[str]]:
        faults = self.problem.faults
        return faults, self.problem.notes[bool(faults) :]  # the first note only sums the faults up

    def notes(self) -> list[str]:
        return [*self.problem.notes, *self.rights.notes(_EACH_USE)]

    def warnings(self, has_rare_events: bool) -> list[str]:
        is_missed = (
            has_rare_events
            and self.upper_only_for is not None
            and self.problem.driver.repeats_stops
        )
        return [*self.problem.late_warnings(), *[_RARE_IN_A_STOP] * is_missed]

    def real_episodes(self, chooses: bool, reads_masks: bool) -> RealEpisodes | None:
        if self.rights.several:  # the env itself has one stop
            return None
        leaves_the_paths = reads_masks or (chooses and self.problem.driver.repeats_stops)
        is_only_score = self.upper_kind is None or leaves_the_paths
        seconds = SECONDS_PER_DECISION * (1 + 3 * chooses)
        return RealEpisodes(self._play, is_only_score, seconds, self.problem.averaged_range)

    def _play(
        self, controller_for: Callable[[Any], Any], n: int, rng: np.random.Generator
    ) -> RealPlay:
        driver = self.problem.driver
        controller, seed = controller_for(driver.env), int(rng.integers(2**31))
        played: RealPlay = driver.follow(controller, self.horizon, n, seed)
        return played
