"""What the framework keeps about an agent, and the ways in which it trains and plays one."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from stopenv.errors import StopEnvError
from stopenv.plugins import registry
from stopenv.policies.look_ahead import LookAhead, LooksAhead, Planning
from stopenv.policies.playing import OwnPlayer, Play, Player, checked
from stopenv.policies.training import Fitting, Training
from stopenv.problems.simulator import Simulator
from stopenv.runtime.seeds import Seed
from stopenv.runtime.states import Array
from stopenv.runtime.workers import Workers

if TYPE_CHECKING:
    from stopenv.sight.view import View

_KEY = "_stopenv_record"  # the one name that the framework takes among an agent's own


@dataclass(frozen=True)
class _Record:
    fitting: Fitting | None = None
    name: str | None = None
    lanes: Any = None  # what `predict` remembers between calls
    run: tuple[LookAhead, int] | None = None  # of a planner, and the count at the run's start

    def __reduce__(self) -> tuple[Any, ...]:
        return _Record, (self.fitting, self.name)


_BLANK = _Record()


class Handler:
    """The framework's handle on an agent. Make one whenever it is needed."""

    def __init__(self, agent: Any) -> None:
        self.agent = agent
        self.plans = isinstance(agent, LooksAhead)

    @property
    def record(self) -> _Record:
        return vars(self.agent).get(_KEY, _BLANK)

    def note(self, **changes: Any) -> None:
        vars(self.agent)[_KEY] = replace(self.record, **changes)

    @property
    def name(self) -> str:
        registered = self.record.name or registry.name_in(registry.agents, self.agent)
        return registered or type(self.agent).__name__

    @property
    def fitting(self) -> Fitting:
        if self.record.fitting is None:
            raise StopEnvError(f"The agent {self.name} is not fitted. Call agent.fit(env) first.")
        return self.record.fitting

    @property
    def is_ready(self) -> bool:
        """Whether it comes fitted, so that the harness must not train it."""
        return self.record.fitting is not None and self.agent.needs_fitting

    @property
    def chooses(self) -> bool:
        """Whether it chooses among an env's own actions; see `Player`."""
        return isinstance(self.agent, OwnPlayer) and self.agent.chooses

    @property
    def reads_masks(self) -> bool:
        """Whether it needs the action masks of a real env at each date."""
        return isinstance(self.agent, OwnPlayer) and self.agent.reads_masks

    def seeing(self, plain: Simulator, view: "View | None") -> Simulator:
        """The simulator as this agent may see it."""
        if view is None:
            return plain
        from stopenv.sight.view_simulator import ViewingSimulator

        return ViewingSimulator(plain, view, self.agent.remembers, blind=self.plans)

    def admit_to(self, simulator: Simulator) -> None:
        """Refuse a problem of a kind that the agent cannot play."""
        if not self.agent.several_stops:
            simulator.require_one_stop(f"The agent {self.name}")
        if self.plans:
            simulator.require_look_ahead(self.name)

    def train(self, training: Training, learn: Callable[[Training], Any] | None = None) -> None:
        """`learn` stands in for the agent's own."""
        given = training.simulator
        self.admit_to(given)
        simulator = self.seeing(given.plain, given.view)
        start, steps_before = time.perf_counter(), simulator.steps
        fitting = Fitting(simulator, given.view, training.seed.root, curve=training.curve)
        if replayed := simulator.replayed:
            fitting = replace(fitting, layout=replayed.layout, sketch=replayed.sketch)
        self.note(fitting=fitting, lanes=None, run=None)
        try:
            (learn or self.agent.learn)(replace(training, simulator=simulator))
        except BaseException:
            self.note(fitting=None)
            raise
        seconds, steps = time.perf_counter() - start, simulator.steps - steps_before
        self.note(fitting=replace(fitting, seconds=seconds, steps=steps))

    def approve(self, episodes: int) -> None:
        """Start a run of so many episodes, or refuse it if it would look ahead past the budget."""
        if self.plans:
            look_ahead = LookAhead(self.name, self.agent)
            self.note(run=(look_ahead, look_ahead.approve(self.fitting.simulator, episodes)))

    def look_ahead_steps(self) -> int:
        """Since the run began."""
        return self.fitting.simulator.steps - self.record.run[1] if self.record.run else 0

    def doubts(self) -> list[str]:
        return self.agent.doubts() if isinstance(self.agent, OwnPlayer) else []

    def player(self, n: int, seed: Seed, workers: Workers, in_run: bool = False) -> Player:
        if isinstance(self.agent, OwnPlayer):
            return self.agent.player(n)
        if not self.plans:
            return lambda t, rows, observations, state: self.decide(t, observations)
        simulator, run = self.fitting.simulator, self.record.run if in_run else None
        look_ahead, start = run or (LookAhead(self.name, self.agent), simulator.steps)
        return Planning(look_ahead, simulator, n, seed, workers, start)

    def play(self, player: Player, view: "View", n: int) -> Play:
        """On a problem whose reward is not seen. `view` serves an agent with none of its own."""
        simulator, view = self.fitting.simulator, self.fitting.view or view
        return Play(player, view, n, simulator.rights, simulator.observation_size, self.chooses)

    def decide(self, t: int, observations: Array) -> Array:
        return checked(self.agent.stops(t, observations), len(observations), lambda: self.name)


def simulator_of(agent: Any) -> Simulator:
    """The simulator that an agent is being fitted to, was fitted to, or was loaded with."""
    return Handler(agent).fitting.simulator


def name_as(agent: Any, name: str) -> None:
    """Have tables call this agent `name`, unless the user names it."""
    Handler(agent).note(name=name)
