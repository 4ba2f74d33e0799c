"""The base class of every stopping problem."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from stopenv.runtime import states
from stopenv.runtime.states import Array, State


@dataclass(frozen=True)
class Traits:
    """Facts that a problem may declare about its own code, as `traits = Traits(...)`.

    They affect speed, sample sizes and messages, but not what the problem is.

    Parameters
    ----------
    name : str, optional
        The problem's name in messages and results. The default is the name of its class.
    column_major : bool, default False
        Whether the problem is handed column-major states and draws. They make sums over a short
        second axis several times faster, but they break writes such as `x.ravel()[i] = 0`, so a
        subclass does not inherit this setting.
    step_seconds : float, optional
        The seconds that it takes to advance one path by one date and find its reward. Sample sizes
        are planned from it. The default is an estimate from the size of the state.
    one_at_a_time : bool, default False
        Whether the problem loops over its paths in Python. Its paths then cannot depend on each
        other, so the checks for that are skipped.
    """

    name: str | None = None
    column_major: bool = False
    step_seconds: float | None = None
    one_at_a_time: bool = False


class Problem(ABC):
    """The base class of a stopping problem that simulates a whole batch of paths at once.

    Set `horizon`, and define `initial`, `advance` and `reward`. The other methods are optional.
    At each date `t = 0..horizon` the decision maker stops and is paid `reward(t, state)`, or
    continues. Every path stops at the horizon at the latest. The expected reward is maximised,
    so a cost is a negative reward.

    A *state* holds n paths. It is an array whose first axis is the path, such as shape (n,) or
    (n, d), or a tuple or dict of such arrays, and it has the same shape at every date. Agents see
    *observations*, which are float64 rows `[date, reward of stopping now, *observed]`.

    Attributes
    ----------
    horizon : int
        The last date, from 0 to 20,000. It is required.
    reward_is_seen : bool, default True
        Whether the decision maker sees the reward before deciding. Set it to False if the reward
        depends on something that `observe` hides. Agents then get an estimate of the reward,
        made from what they have seen so far.
    coordinate_names : sequence of str, optional
        A name for each column of `observe`, for tables and plots.
    traits : Traits
        Optional facts about the problem's code, such as the time that a step takes.

    Notes
    -----
    The methods run on several threads at once, so they must not write to `self`. The arguments of
    the constructor are the problem's parameters, which `make` and the command line can set.

    The upper bound is for someone who knows the whole state. It is tightest if the state holds
    only what the decision maker could know, such as a belief in place of a hidden cause.

    `check` finds the usual mistakes in a new problem. If waiting earns or costs something,
    subclass `RunningProblem`. If decisions can be undone, subclass `Switching`.

    Examples
    --------
    Accept one of three uniform offers. The optimal value is 89/128, or about 0.695.

    >>> class Offers(stopenv.Problem):
    ...     horizon = 2
    ...
    ...     def initial(self, n, rng):
    ...         return rng.random(n)
    ...
    ...     def advance(self, t, state, rng):
    ...         return rng.random(len(state))
    ...
    ...     def reward(self, t, state):
    ...         return state
    >>> solution = stopenv.solve(Offers, effort="low")
    >>> print(f"{solution.lower.mean:.1f} to {solution.upper.mean:.1f}")
    0.7 to 0.7
    """

    horizon: int
    reward_is_seen: bool = True
    coordinate_names: Sequence[str] | None = None
    traits: Traits = Traits()

    @abstractmethod
    def initial(self, n: int, rng: np.random.Generator) -> State:
        """Draw the states of `n` paths at date 0.

        Parameters
        ----------
        n : int
            The number of paths. The first call asks for 0 paths, to learn the size of a state, and
            may raise.
        rng : numpy.random.Generator
            The only source of randomness to use. Draw with the path as the first axis.

        Returns
        -------
        ndarray, tuple or dict
            An array of shape (n, ...), or a tuple or dict of such arrays.
        """

    @abstractmethod
    def advance(self, t: int, state: State, rng: np.random.Generator) -> State:
        """Draw the states at date `t + 1`, given those at date `t`.

        Parameters
        ----------
        t : int
            The date, from 0 to `horizon - 1`.
        state : ndarray, tuple or dict
            The states of n paths at date `t`. It is a private copy, and may be overwritten.
        rng : numpy.random.Generator
            The only source of randomness to use. Draw with the path as the first axis.

        Returns
        -------
        ndarray, tuple or dict
            The next states, with the structure and the shapes of `state`. Row i continues path i.
        """

    @abstractmethod
    def reward(self, t: int, state: State) -> Any:
        """Return the whole payoff of stopping at date `t`, discounted to date 0.

        This is `Z_t` in the literature.

        Parameters
        ----------
        t : int
            The date, from 0 to `horizon`.
        state : ndarray, tuple or dict
            The states of n paths at date `t`.

        Returns
        -------
        array_like, shape (n,)
            A finite number for each path. To forbid a stop, define `may_stop`.
        """

    def may_stop(self, t: int, state: State) -> Any:
        """Say which paths may stop at date `t`. By default all may.

        A forbidden stop continues instead. Every path stops at the horizon, so this is not asked
        there.

        Parameters
        ----------
        t : int
            The date, from 0 to `horizon - 1`.
        state : ndarray, tuple or dict
            The states of n paths at date `t`.

        Returns
        -------
        bool, or array_like of bool, shape (n,)
            An answer for each path, or one for all.
        """
        return np.ones(states.count(state), bool)

    def observe(self, t: int, state: State) -> Array:
        """Return what an agent sees, besides the date and the reward.

        The default is the whole state, flattened, with a dict's keys in sorted order.

        Parameters
        ----------
        t : int
            The date, from 0 to `horizon`.
        state : ndarray, tuple or dict
            The states of n paths at date `t`.

        Returns
        -------
        ndarray, shape (n, d)
            A row for each path. The number of columns must be the same at every date.
        """
        return states.flatten(state)

    def features(self, t: int, seen: Array) -> Array | None:
        """Return the inputs of the regressions that fit the continuation value.

        Define this if a few smooth summaries determine the value of a wide state. The reward is
        always an input too.

        Parameters
        ----------
        t : int
            The date, from 0 to `horizon`.
        seen : ndarray, shape (n, d)
            The result of `observe`.

        Returns
        -------
        ndarray of shape (n, k), or None
            None, the default, asks for the generic inputs. Those are the coordinates, and the
            largest and smallest of them.
        """
        return None

    def starts(self) -> tuple[Any, State]:
        """List the possible states at date 0, if there are finitely many.

        A problem that defines this and `transitions` can be solved exactly. `check` tests that
        they agree with `initial` and `advance`, which a `FiniteProblem` need not define.

        Returns
        -------
        probabilities : array_like, shape (k,)
            The probability of each state. They must sum to 1.
        states : ndarray, tuple or dict
            The k states as one batch, with a row for each.
        """
        raise NotImplementedError

    def transitions(self, t: int, state: State) -> Sequence[tuple[Any, State]]:
        """List the outcomes of the step from date `t` to `t + 1`, if there are finitely many.

        Parameters
        ----------
        t : int
            The date, from 0 to `horizon - 1`.
        state : ndarray, tuple or dict
            The states of n paths at date `t`.

        Returns
        -------
        list of (probability, next_states)
            One pair for each outcome. The probability is a number or has shape (n,), and the next
            states are a batch of n. On each path the probabilities must sum to 1.
        """
        raise NotImplementedError
