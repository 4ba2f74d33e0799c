"""The agent runner: what stopenv records about an agent, and how it trains and plays one."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from stopenv.core.graph import DecisionGraph
from stopenv.core.information import OBSERVED, InformationState
from stopenv.core.policy import Decide, Policy
from stopenv.core.process import DATE
from stopenv.errors import StopEnvError
from stopenv.plugins import registry
from stopenv.policies.fitting import Fitting
from stopenv.policies.look_ahead import LookAhead, LooksAhead, Planning
from stopenv.policies.playing import OwnPlayer, checked
from stopenv.policies.training import Training
from stopenv.problems.simulator import Simulator
from stopenv.runtime.seeds import Seed
from stopenv.runtime.states import Array, State
from stopenv.runtime.workers import Workers

if TYPE_CHECKING:
    from stopenv.information.summary import Summary

_KEY = "_stopenv_record"  # the only attribute that stopenv sets on an agent


@dataclass(frozen=True)
class _Record:
    """What stopenv keeps on an agent. Only the fitting and the name are pickled."""

    fitting: Fitting | None = None
    name: str | None = None
    predictor: Any = None  # what `predict` remembers between calls
    run: tuple[LookAhead, int] | None = None  # a planner's run, and the step count at its start

    def __reduce__(self) -> tuple[Any, ...]:
        return _Record, (self.fitting, self.name)


_BLANK = _Record()
_ALONE, _UNUSED = Workers(), Seed(0)  # only a planner uses workers or a seed to decide


def record_of(agent: Any) -> _Record:
    return agent.__dict__.get(_KEY, _BLANK)


class AgentRunner:
    """Trains and plays one agent. The record lives on the agent, so a runner is cheap to make."""

    def __init__(self, agent: Any) -> None:
        self.agent = agent
        self.plans = isinstance(agent, LooksAhead)
        # Under cross-validation, each fold's copy of the agent and the first states that score it.
        self.stand_ins: list[tuple[AgentRunner, Array]] = []

    @property
    def record(self) -> _Record:
        return record_of(self.agent)

    def note(self, **changes: Any) -> None:
        """Update fields of the agent's record."""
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
        """Whether the agent is already fitted, so that the harness must not train it."""
        return self.record.fitting is not None and self.agent.needs_fitting

    @property
    def chooses(self) -> bool:
        """Whether it chooses among an env's own actions."""
        return isinstance(self.agent, OwnPlayer) and self.agent.chooses

    @property
    def reads_masks(self) -> bool:
        """Whether it needs the action masks of a real env at each date."""
        return isinstance(self.agent, OwnPlayer) and self.agent.reads_masks

    def seeing(self, plain: Simulator, summary: "Summary | None") -> Simulator:
        """Wrap the simulator so that it shows only what this agent may observe."""
        if summary is None:
            return plain
        from stopenv.information.partly_observed import PartlyObserved

        return PartlyObserved(plain, summary, self.agent.remembers, blind=self.plans)

    def admit_to(self, process: Simulator) -> None:
        """Refuse a problem of a kind that the agent cannot play."""
        if not self.agent.several_stops or (process.graph.actions and not self.agent.switches):
            process.require_one_stop(f"The agent {self.name}")
        if self.plans:
            process.require_look_ahead(self.name)
            if process.is_endless or process.prices:
                process.require_series(f"The planner {self.name}")

    def train(self, training: Training, learn: Callable[[Training], Any] | None = None) -> None:
        """Fit the agent and record the cost. `learn`, if given, replaces the agent's own method."""
        given = training.simulator
        self.admit_to(given)
        process = self.seeing(given.plain, given.view)
        start, steps_before = time.perf_counter(), process.steps
        fitting = Fitting(process, given.view, training.seed.root, curve=training.curve)
        fitting = replace(fitting, **given.plain.provenance())
        self.note(fitting=fitting, predictor=None, run=None)
        try:
            (learn or self.agent.learn)(replace(training, simulator=process))
        except BaseException:
            self.note(fitting=None)
            raise
        seconds, steps = time.perf_counter() - start, process.steps - steps_before
        self.note(fitting=replace(fitting, seconds=seconds, steps=steps))

    def approve(self, episodes: int) -> None:
        """Start a run of so many episodes, or refuse it if it would look ahead past the budget."""
        if self.plans:
            look_ahead = LookAhead(self.name, self.agent)
            self.note(run=(look_ahead, look_ahead.approve(self.fitting.process, episodes)))

    def look_ahead_steps(self) -> int:
        """The simulator steps that a planner has taken since its run began."""
        return self.fitting.process.steps - self.record.run[1] if self.record.run else 0

    def warnings(self) -> list[str]:
        return self.agent.warnings() if isinstance(self.agent, OwnPlayer) else []

    def policy(
        self,
        n: int,
        seed: Seed,
        workers: Workers,
        information: InformationState = OBSERVED,
        in_run: bool = False,
    ) -> Policy:
        """Return the agent's policy for `n` episodes.

        `information` is used if the agent was fitted without a summary. With `in_run`, a planner's
        steps count against the run that `approve` started.
        """
        process = self.fitting.process
        decide: Decide = self.stops
        graph: DecisionGraph = process.graph
        if isinstance(self.agent, OwnPlayer):
            decide, graph = self.agent.player(n)
        elif self.plans:
            decide = self.planning(n, seed, workers, in_run)
        information = self.fitting.summary or information
        return Policy(decide, graph, n, information, process.observation_size)

    def planning(self, n: int, seed: Seed, workers: Workers, in_run: bool = False) -> Planning:
        process, run = self.fitting.process, self.record.run if in_run else None
        look_ahead, start = run or (LookAhead(self.name, self.agent), process.steps)
        return Planning(look_ahead, process, n, seed, workers, start)

    def episode(self, number: int, information: InformationState = OBSERVED) -> Policy:
        """Return the policy for the episode `number` of those that a user plays by hand."""
        seed = Seed(self.fitting.seed).child("look-ahead", number) if self.plans else _UNUSED
        return self.policy(1, seed, _ALONE, information)

    def stops(self, t: int, episodes: Array, observations: Array, state: State) -> Array:
        """The `Decide` of an agent that needs only today's observations."""
        fitting = record_of(self.agent).fitting
        actions = fitting.process.graph.actions if fitting else ()
        if fitting and fitting.process.is_endless:
            t, observations = self.as_learned(t, observations)
        return checked(self.agent.stops(t, observations), len(observations), self, actions)

    def as_learned(self, t: int, observations: Array) -> tuple[int, Array]:
        """Map a date of a problem with no horizon into the window that the agent trained on."""
        if self.agent.needs_fitting and (date := self.fitting.process.graph.date_of(t)) != t:
            t, observations = date, observations.copy()
            observations[:, DATE] = t
        return t, observations


def simulator_of(agent: Any) -> Simulator:
    """Return the simulator that an agent was fitted to or loaded with.

    Inside `Agent.learn`, this is the same as `training.simulator`.

    Parameters
    ----------
    agent : Agent
        An agent that is fitted, is being fitted, or was loaded.

    Returns
    -------
    Simulator
        The simulator, to pass to the other parts of the toolkit.

    Raises
    ------
    StopEnvError
        If the agent is not fitted.
    """
    return (record_of(agent).fitting or AgentRunner(agent).fitting).process


def name_as(agent: Any, name: str) -> None:
    """Set the name that tables and messages use for an agent.

    A name that the user gives, such as a key of the dict that `compare` takes, comes first.

    Parameters
    ----------
    agent : Agent
        The agent to name.
    name : str
        Its name, in place of its registered name or that of its class.
    """
    AgentRunner(agent).note(name=name)
