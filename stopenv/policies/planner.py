"""The base class of agents that look ahead."""

from abc import abstractmethod
from typing import Any

from stopenv.errors import StopEnvError
from stopenv.policies.agent import Agent
from stopenv.policies.look_ahead import History, LooksAhead
from stopenv.policies.training import Training
from stopenv.runtime.states import Array


class Planner(Agent, LooksAhead):
    """The base class of agents that decide by simulating futures from the history so far.

    A subclass defines `decide`. It may also define `learn`; without that, it needs no fitting.
    Every future that it simulates is seeded and counted, and a run that would pass `budget` is
    refused before it starts.

    Attributes
    ----------
    budget : int or None, default None
        The most simulator steps for one run of `compare` or `evaluate`, or for one episode outside
        such a run. None allows about ten minutes of one core.

    Notes
    -----
    A planner plays only problems with one stop and a horizon, whose states can be branched.

    It needs the state, which `act` reads from the env. `predict` and `controller` rebuild the state
    from the observations, which they must be given for every date from 0. If the problem has its
    own `observe`, call `controller(env)` or `act(env)`. `stops` and `margins` raise `StopEnvError`.

    Examples
    --------
    This planner stops unless the last date looks better.

    >>> class Hopeful(stopenv.Planner):
    ...     def decide(self, t, history):
    ...         futures = history.clone_and_continue(64, date=t)
    ...         last = futures.rewards[:, -1].reshape(len(history), 64).mean(axis=1)
    ...         return history.rewards[:, t] >= last
    >>> env = stopenv.make("Offers-v0", draws=3)
    >>> score = stopenv.evaluate(env, Hopeful, effort="low", paths=1_000)
    >>> print(f"{score.value.mean:.1f}", score.look_ahead_steps > 0)
    0.7 True
    """

    budget: int | None = None
    several_stops = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "needs_fitting" not in vars(cls):
            cls.needs_fitting = cls.learn is not Planner.learn

    def learn(self, training: Training) -> None:
        """Do nothing. A planner that learns overrides this, and then needs fitting."""

    @abstractmethod
    def decide(self, t: int, history: History) -> Array:
        """Decide which of the episodes under way stop at this date.

        Parameters
        ----------
        t : int
            The date, from 0 to `horizon - 1`.
        history : History
            The episodes that are still under way, with their dates 0 to `t` only.

        Returns
        -------
        ndarray of bool, shape (len(history),)
            True where the episode stops.
        """

    def steps_per_episode(self) -> int | None:
        """Return the most simulator steps that the look-ahead of one episode needs.

        The number is used to check a run against `budget`. Defining this method is optional.

        Returns
        -------
        int or None
            The number of steps. With None, the default, twelve trial episodes estimate it.
        """
        return None

    def export(self) -> dict[str, Any]:
        return super().export() if self.needs_fitting else {}

    def restore(self, stored: dict[str, Any]) -> None:
        if self.needs_fitting:
            super().restore(stored)

    def stops(self, t: int, observations: Array) -> Array:
        raise StopEnvError(
            "A planner decides from an episode's whole history, so it has no `stops` and no "
            "margins. Use its `predict`, `act` or `controller`."
        )

    def margins(self, t: int, observations: Array) -> Array:
        return self.stops(t, observations)
