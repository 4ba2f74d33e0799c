"""The base class of all agents."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

from stopenv.errors import StopEnvError
from stopenv.policies.runner import AgentRunner
from stopenv.policies.training import Training
from stopenv.policies.usage import Usable
from stopenv.runtime.states import Array


class Agent(Usable, ABC):
    """The base class of agents, which learn a policy and then decide one date at a time.

    A subclass defines `learn` and `stops`, and the arguments of its `__init__` are its settings. It
    may also define `margins`, `describe`, and the pair `export` and `restore`. Every agent inherits
    `fit`, `predict`, `margin`, `act`, `controller` and `save`.

    An agent never reports its own value. `compare` and `evaluate` show it one date at a time, and
    score its decisions on paths that it has not trained on.

    Attributes
    ----------
    needs_fitting : bool, default True
        Whether the agent must be trained before it can decide. Set it to False for a fixed rule.
    remembers : bool, default False
        Whether the agent's observations also hold running summaries of the episode, such as recent
        values and sums. There are such summaries only for a problem whose reward is not observed,
        such as an ordinary env, and only if the past tells more than today's observation.
    several_stops : bool, default True
        Whether the agent can play a `MultipleStopping`. Its observations then end with the rights
        left and the dates to wait, and it is asked at the horizon too. If False, such a problem is
        refused before any training, and so is a `Switching`.
    switches : bool, default True
        Whether the agent can play a `Switching`, in which `stops` returns actions. If False, such a
        problem is refused before any training.

    Examples
    --------
    >>> class Quantile(stopenv.Agent):
    ...     def __init__(self, share=0.8):
    ...         self.share = share
    ...
    ...     def learn(self, training):
    ...         observations = training.sample(training.affordable(10_000))
    ...         self.level = np.quantile(observations[..., 1], self.share)
    ...
    ...     def stops(self, t, observations):
    ...         return observations[:, 1] > self.level
    >>> env = stopenv.make("Offers-v0", draws=10)
    >>> agent = Quantile().fit(env, effort="low")
    >>> print(f"{agent.level:.1f}")
    0.8
    >>> print(f"{stopenv.evaluate(env, agent, effort='low').value.mean:.2f}")
    0.85
    """

    needs_fitting: ClassVar[bool] = True
    remembers: ClassVar[bool] = False
    several_stops: ClassVar[bool] = True
    switches: ClassVar[bool] = True

    @abstractmethod
    def learn(self, training: Training) -> None:
        """Fit the policy, and keep it in the agent's attributes.

        Do not call this directly: `fit`, `compare` and `benchmark` call it.

        Parameters
        ----------
        training : Training
            The source of training paths and random numbers, and the limits on the work.
        """

    @abstractmethod
    def stops(self, t: int, observations: Array) -> Array:
        """Decide, for a batch of episodes at one date, which of them stop.

        A decision that the problem forbids is overruled, so the agent need not check `may_stop`.

        Parameters
        ----------
        t : int
            The date, from 0 to `horizon - 1`. With several stops or switching, the agent is also
            asked at the horizon.
        observations : ndarray, shape (n, size)
            One row for each episode. With one stop, a row is
            `[date, reward of stopping now, *observed]`. For a `Switching`, it is
            `[date, mode, *observed]`, then each action's reward, then 1 for each action that is
            open and 0 for the others.

        Returns
        -------
        ndarray, shape (n,)
            True where the episode stops or uses a right. For a `Switching`, the number or the name
            of each episode's action.
        """

    def margins(self, t: int, observations: Array) -> Array:
        """Say how strongly each episode of a batch favours stopping.

        Defining this method is optional. It serves `margin` and the margins of `decide`.

        Parameters
        ----------
        t : int
            The date, as for `stops`.
        observations : ndarray, shape (n, size)
            One row for each episode, as for `stops`.

        Returns
        -------
        ndarray of float, shape (n,)
            Positive where the agent stops. For the built-in agents, it is the reward less the
            continuation value. For a `Switching`, it is the lead of the best other action over the
            first.

        Raises
        ------
        StopEnvError
            If the agent does not define this method.
        """
        raise StopEnvError(
            f"The agent {AgentRunner(self).name} has no margins. Use `predict` for its decisions, "
            "or define the method `margins` in its class."
        )

    def describe(self) -> str | None:
        """Describe the fitted rule in words, for tables and reports.

        Defining this method is optional.

        Returns
        -------
        str or None
            The rule, or None if the agent cannot describe it.
        """
        return None

    def export(self) -> dict[str, Any]:
        """Return the fitted policy as plain data, for `save`.

        Define both this method and `restore` to make an agent savable. The agent's settings are
        stored for it if it is a dataclass.

        Returns
        -------
        dict
            The policy, made of dicts, lists, numbers, strings and arrays.

        Raises
        ------
        StopEnvError
            If the agent does not define this method.
        """
        raise StopEnvError(
            f"The agent {AgentRunner(self).name} cannot be saved. To make it savable, write it as "
            "a subclass of stopenv.Agent with the methods `export` and `restore`."
        )

    def restore(self, stored: dict[str, Any]) -> None:
        """Set the policy from the data that `export` returned.

        `load` calls this on a new agent.

        Parameters
        ----------
        stored : dict
            What `export` returned when the agent was saved.

        Raises
        ------
        StopEnvError
            If the agent does not define this method.
        """
        raise StopEnvError(
            f"The agent {AgentRunner(self).name} cannot be loaded. Define the method `restore` in "
            "its class."
        )
