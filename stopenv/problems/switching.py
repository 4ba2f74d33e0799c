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

# A sample of paths shows which actions are open. It holds about so many numbers, and its number of
# paths stays within this range.
_SAMPLE_ENTRIES = 10_000_000
_SAMPLE_PATHS = (5, 256)


class Switching(Problem):
    """The base class of an optimal switching problem, such as running a store or a plant.

    Set `horizon` and `modes`, and define `initial`, `advance` and `choices`. At each date
    `0..horizon` the decision maker takes one action, earns its reward, and moves to its next
    *mode*, such as a level of inventory. Actions never affect the random state. Give each reward in
    the money of its own date.

    An observation is `[date, mode, *observed]`, then what each action pays now, and then a 1 for
    each action that is open and a 0 for each that is not.

    Attributes
    ----------
    horizon : int or None
        The date of the last decision. With None there is no last date, and no method may depend
        on `t`.
    modes : int or sequence of str
        The number of modes, from 1 to 5,000, or their names. They are numbered from 0.
    start : int or str, default 0
        The mode at date 0, by its number or its name.
    discount : float or method, default 1.0
        What a unit at the next date is worth today. It is a number, or a method
        `discount(t, state)` that returns one number or shape (n,).

    Notes
    -----
    `observe`, `features`, `starts` and `transitions` are as for any `Problem`. `reward`, `may_stop`
    and `reward_is_seen` do not apply.

    Examples
    --------
    A store holds at most one unit, which it buys and sells at a uniform price.

    >>> class Store(stopenv.Switching):
    ...     horizon, modes = 3, 2
    ...
    ...     def initial(self, n, rng):
    ...         return rng.random(n)
    ...
    ...     def advance(self, t, price, rng):
    ...         return rng.random(len(price))
    ...
    ...     def choices(self, t, mode, price):
    ...         return {"wait": (mode, 0.0), "buy": (mode + 1, -price), "sell": (mode - 1, price)}
    >>> solution = stopenv.solve(Store, effort="low")
    >>> print(f"{solution.lower.mean:.1f}")  # the optimal value is 3/8
    0.4
    """

    horizon: Any
    modes: int | Sequence[str]
    start: int | str = 0
    discount: Any = 1.0

    @abstractmethod
    def choices(self, t: int, mode: Array, state: State) -> Mapping[str, tuple[Any, Any]]:
        """Return the next mode and the reward of each action at date `t`.

        An action is not open where its next mode is out of range, where its reward is `-inf`, or on
        a date whose dict leaves it out. Nor is it open if it leads only to a dead end, from which
        no open actions finish the episode.

        Parameters
        ----------
        t : int
            The date, from 0 to `horizon`.
        mode : ndarray of int, shape (m, 1)
            The numbers of all m modes, as a column. If the modes have names, `mode == "off"` and
            `np.isin(mode, names)` work too.
        state : ndarray, tuple or dict
            The states of n paths at date `t`.

        Returns
        -------
        dict of str to (next_mode, reward)
            A pair for each action, by its name. Actions are numbered in this order. The next mode
            is a number, a name or `END`, and broadcasts to (m, 1), so it cannot depend on the path.
            The reward broadcasts to (m, n). Shape (n,) is faster if it is the same in every mode.
        """

    def final_reward(self, mode: Array, state: State) -> Any:
        """Return what each mode is worth after the last decision. The default is 0.

        It is paid on the horizon's date, unless the episode has ended with `END`.

        Parameters
        ----------
        mode : ndarray of int, shape (m, 1)
            The numbers of all m modes, as a column. If the modes have names, `mode == "off"` and
            `np.isin(mode, names)` work too.
        state : ndarray, tuple or dict
            The states of n paths at the horizon.

        Returns
        -------
        array_like
            Rewards that broadcast to (m, n). Use `-inf` for a mode in which no episode may finish.
        """
        return 0.0

    def reward(self, t: int, state: State) -> Any:
        """Raise an error, since each action has its own reward in `choices`.

        Parameters
        ----------
        t : int
            It is not used.
        state : ndarray, tuple or dict
            It is not used.

        Returns
        -------
        None
            It never returns.

        Raises
        ------
        StopEnvError
            Always.
        """
        raise StopEnvError(
            f"{type(self).__name__} is a switching problem, so it has no single `reward`. "
            "Call `choices`, which gives the reward of each action."
        )


class SwitchingProcess(Simulator, adapts=Switching):
    """The adapter of a `Switching` problem.

    Its own `reward` is 0. The graph has the rewards, and puts the mode in an observation's reward
    column.
    """

    problem: Switching
    _methods = ("choices", "final_reward", "discount")
    reward_name, _may_be_endless = "mode", True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        if self.restricts or not self.problem.reward_is_seen:
            member = "may_stop" if self.restricts else "reward_is_seen"
            raise StopEnvError(
                f"{self.name} sets {member}, which a Switching does not have. To forbid an action, "
                "give it a reward of -inf. If a reward depends on something hidden, pay its "
                "expected value."
            )
        if stray := stray_method(
            self.problem, ("running_reward", "stopping_reward", "ends", "reward")
        ):
            raise StopEnvError(
                f"{self.name} defines `{stray}`, which a Switching does not use. Give every reward "
                "in `choices`, and end an episode with the next mode stopenv.END."
            )
        self._choices = Choices(self.problem, self.name)
        self._graphs: list[SwitchingGraph] = []  # It is a list so that copies share the graph.
        if self.is_endless:
            # The window must be long enough to reach every mode.
            self.horizon = max(self.horizon, 2 * self._choices.modes)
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
        # With as many paths as modes, rewards along the wrong axis would pass the checks.
        n += n == self._choices.modes
        path = self.again().path(n, Seed(0).rng("schedules"))
        return SwitchingGraph(self._choices, find_schedules(self._choices, path))

    def reward(self, t: int, state: State) -> Array:
        return np.zeros(states.count(state))

    def stakes(self, t: int, state: State) -> Array:
        """The mean absolute reward of the open actions. Buying and selling would cancel."""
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
            f"{self.name} is a switching problem, which takes no rights. To limit the number "
            "of uses of an action, count them in its modes."
        )

    def notes(self) -> list[str]:
        return []
