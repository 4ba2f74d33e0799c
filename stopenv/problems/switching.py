"""Problems that are a series of stops: a plant, a store, or a trade that is entered and left."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np

from stopenv.core.graph import CLOSED
from stopenv.errors import StopEnvError
from stopenv.problems.choices import Choices
from stopenv.problems.problem import Problem
from stopenv.problems.running import discounts_of
from stopenv.problems.schedules import find_schedules
from stopenv.problems.simulator import Simulator
from stopenv.problems.strays import stray_method
from stopenv.problems.switching_graph import SwitchingGraph
from stopenv.runtime import states
from stopenv.runtime.seeds import Seed
from stopenv.runtime.states import Array, State

_SAMPLE_ENTRIES = 10_000_000  # dates times modes, or numbers of a state, times the paths
_SAMPLE_PATHS = (5, 256)  # the fewest and the most that show which actions are open


class Switching(Problem):
    """A problem whose decision at each date `0..horizon` leads from one mode to the next.

    `modes` is a count or a sequence of names, and an episode begins in the mode `start`. Decisions
    do not affect the state. Rewards are in the money of their own date, and `discount` is as for a
    `RunningProblem`, and so is `horizon = None`. `observe`, `features`, `starts` and
    `transitions` are as for any `Problem`.
    """

    horizon: Any  # a date, or None
    modes: int | Sequence[str]
    start: int | str = 0
    discount: Any = 1.0

    @abstractmethod
    def choices(self, t: int, mode: Array, state: State) -> Mapping[str, tuple[Any, Any]]:
        """Each action's next mode and reward, which broadcast to (m, 1) and (m, n).

        `mode` is the column of all m mode numbers. An action is not open where its next mode is out
        of range or its reward is -inf. The next mode `stopenv.END` ends the episode.
        """

    def final_reward(self, mode: Array, state: State) -> Any:
        """What the mode after the horizon's decision pays on that date, broadcast to (m, n)."""
        return 0.0

    def reward(self, t: int, state: State) -> Any:
        """A switching problem has no one reward; `choices` gives them all."""
        raise StopEnvError(f"{type(self).__name__} has a reward for each action, in `choices`.")


class SwitchingProcess(Simulator, adapts=Switching):
    """Its own `reward` is 0. The graph has the rewards, and shows the mode in that column."""

    problem: Switching
    reward_name, may_be_endless = "mode", True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        if self.restricts or not self.problem.reward_is_seen:
            member = "may_stop" if self.restricts else "reward_is_seen"
            raise StopEnvError(
                f"{self.name} sets {member}, which a Switching does not have. Each action's "
                "reward is seen, so pay its expectation, and close an action with a reward of -inf."
            )
        if stray := stray_method(
            self.problem, ("running_reward", "stopping_reward", "ends", "reward")
        ):
            raise StopEnvError(
                f"{self.name} defines `{stray}`, which a Switching does not use. Give every reward "
                "in `choices`, and end an episode with the next mode stopenv.END."
            )
        self._choices = Choices(self.problem, self.name)
        self._graphs: list[SwitchingGraph] = []  # a list, so that the copies of `again` share it
        if self.is_endless:
            self.horizon = max(self.horizon, 2 * self._choices.modes)  # so that all are reached
            if type(self.problem).final_reward is not Switching.final_reward:
                raise StopEnvError(
                    f"{self.name} has no horizon, so its `final_reward` would never be paid. "
                    "Remove it, or set a horizon."
                )

    @property
    def is_discounted(self) -> bool:  # type: ignore[override]
        return self.graph.carries

    def _twin(self) -> Self:
        twin = super()._twin()
        twin._graphs = []
        return twin

    @property
    def graph(self) -> SwitchingGraph:  # type: ignore[override]
        if not self._graphs:
            self._graphs.append(self._found_graph())
        return self._graphs[0]

    def _found_graph(self) -> SwitchingGraph:
        size = (self.horizon + 1) * max(self._choices.modes, states.width(self.specimen))
        n = int(np.clip(_SAMPLE_ENTRIES // size, *_SAMPLE_PATHS))
        n += n == self._choices.modes  # or rewards along the wrong axis would pass
        path = self.again().path(n, Seed(0).rng("schedules"))
        return SwitchingGraph(self._choices, find_schedules(self._choices, path))

    def reward(self, t: int, state: State) -> Array:
        return np.zeros(states.count(state))

    def stakes(self, t: int, state: State) -> Array:
        """The mean size of the open rewards. Their signs would cancel, as in a trade."""
        targets, rows, _ = self.graph.edges(t)
        table = self.graph.rewards(t, state)
        table = table[np.bincount(rows[targets != CLOSED], minlength=len(table)) > 0]
        return np.abs(table).sum(axis=0, where=table > -np.inf) / max(len(table), 1)

    def valuations(self, t: int) -> dict[str, Callable[[State], Array]]:
        own = {"choices": lambda state: np.nan_to_num(self.graph.rewards(t, state).T, neginf=0.0)}
        if t < self.horizon:
            own["discount"] = lambda state: self.graph.carry(t, state).discounts
        given = super().valuations(t)
        return own | {name: given[name] for name in ("observe", "features") if name in given}

    def readings(self, t: int, state: State) -> dict[str, list[Array]]:
        found, given = self._choices.at(t, state), super().valuations(t)
        parts = [np.nan_to_num(part, neginf=0.0) for choice in found.values() for part in choice]
        discounts = discounts_of(self.name, self.problem.discount, t, state)
        own = {"choices": [np.array(len(found)), *parts], "discount": [discounts]}
        return own | {name: [given[name](state)] for name in ("observe", "features")}

    def require_one_stop(self, what: str) -> None:
        raise StopEnvError(
            f"{what} is for one stop, but {self.name} has {self.graph}. Switching works with "
            "`solve`, with the agents expansion, lsm, exact, ppo, dqn, a2c and last, and with your "
            "own function or Agent."
        )

    def for_several_stops(self, at_least: int) -> Problem:
        raise StopEnvError(
            f"{self.name} is a switching problem, which takes no rights. Count them in its modes."
        )

    def notes(self) -> list[str]:
        return []
