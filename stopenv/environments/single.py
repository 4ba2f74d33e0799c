"""A problem as a Gymnasium environment."""

import warnings
import weakref
from functools import cached_property
from typing import Any, ClassVar, Self, TypeAlias

import gymnasium
import numpy as np
from gymnasium import spaces

from stopenv.core.process import DATE, REWARD
from stopenv.errors import StopEnvError, StopEnvWarning, unknown
from stopenv.problems.paths import Paths, branch
from stopenv.problems.problem import Problem
from stopenv.problems.simulator import Simulator
from stopenv.runtime.seeds import Seed
from stopenv.runtime.states import Array, State

Step: TypeAlias = tuple[Array, float, bool, bool, dict[str, Any]]

NEGLIGIBLE = 1e-12  # the discount under which an episode that could go on for ever is truncated
BAD_ACTION = "An action is 0 (continue) or 1 (stop); got {!r}."
_UNBOUNDED = 1e38  # Gymnasium's checker warns of infinite bounds, and its wrappers need a float32
_RENDERED = 200  # how many of the latest dates are rendered if there is no horizon
_summaries: dict[int, Any] = {}  # the learned summary of each problem that hides its reward, by id


class ResetNeeded(StopEnvError, gymnasium.error.ResetNeeded):
    """There is no episode under way."""


class _Box(spaces.Box):
    """A Box that also equals one with wider bounds, so that models saved with those still load."""

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, spaces.Box) or other.dtype != self.dtype:
            return False
        low, high = (end.clip(-_UNBOUNDED, _UNBOUNDED) for end in (other.low, other.high))
        return np.array_equal(low, self.low) and np.array_equal(high, self.high)

    def __reduce__(self) -> tuple[Any, ...]:
        """It pickles as a plain Box, so that a model saved with it opens without stopenv."""
        return object.__new__, (spaces.Box,), vars(self)


class ChosenByProblem:
    """A base for env classes whose constructor picks a subclass by the type of the problem.

    A subclass registers for a type with the class keyword `plays`.
    """

    _players: ClassVar[dict[type, type]]

    def __init_subclass__(cls, plays: type | None = None, **options: Any) -> None:
        super().__init_subclass__(**options)
        if ChosenByProblem in cls.__bases__:
            cls._players = {}
        elif plays:
            cls._players[plays] = cls

    def __new__(cls, problem: Any = None, *others: Any, **options: Any) -> Self:
        kinds = type(problem).__mro__ if "_players" in vars(cls) else ()
        chosen: Any = next((cls._players[kind] for kind in kinds if kind in cls._players), cls)
        made: Self = object.__new__(chosen)
        return made


def box_of(process: Simulator, highs: dict[int, int]) -> spaces.Box:
    """Return the observation space. The date and the columns in `highs` are bounded, from 0."""
    high = np.full(process.shape[1], _UNBOUNDED)
    low = -high
    last = _UNBOUNDED if process.is_endless else max(process.horizon, 1)
    for column, most in ({DATE: last} | highs).items():
        low[column], high[column] = 0, most
    return _Box(low, high, dtype=np.float64)


def observation_space(process: Simulator) -> spaces.Box:
    rights = process.rights
    if process.graph.actions:
        raise StopEnvError(
            f"{process.name} is a switching problem. Create its env with stopenv.make or make_vec."
        )
    return box_of(
        process, {-2: rights.count, -1: max(rights.refraction - 1, 1)} if rights.several else {}
    )


def masks(
    process: Simulator, dates: int | Array, held: Array, allowed: Array, ended: Array | None = None
) -> Array:
    """Whether continuing and stopping are allowed, shape (n, 2)."""
    goes, rights = np.ones(len(held), bool) if ended is None else ~ended, process.rights
    if not rights.several:
        return np.array([goes, allowed]).T
    is_over = ~goes & process.can_end
    keeps, uses = ~rights.uses(dates, held, ~goes), rights.uses(dates, held, allowed)
    return np.array([keeps & ~is_over, uses | is_over]).T


def wants_to_stop(action: Any) -> bool:
    if np.size(action) != 1 or action not in (0, 1):
        raise StopEnvError(BAD_ACTION.format(action))
    return bool(action)


def goes_on_for_ever(process: Simulator) -> bool:
    """Whether the env's episodes have no last date."""
    return process.is_endless or process.prices.renews


def playable(plain: Simulator) -> Simulator:
    """Return the simulator that an env plays, which estimates the reward if that is hidden.

    The estimate takes a moment to learn, so all the envs of one problem share it.
    """
    if plain.problem.reward_is_seen:
        return plain
    from stopenv.information.learning import learn_summary
    from stopenv.information.partly_observed import PartlyObserved

    if plain.upper_kind is None:
        warnings.warn(
            f"{plain.name} cannot be copied or replayed, so the env that stopenv made from it pays "
            "only an estimate of the reward. For true rewards, play the original env with "
            "agent.controller().",
            StopEnvWarning,
            stacklevel=2,
        )
    key = id(plain.problem)
    if key not in _summaries:  # by identity, since a problem need not be hashable
        _summaries[key] = learn_summary(plain, "low", Seed(0).child("view"))
        weakref.finalize(plain.problem, _summaries.pop, key)
        for note in plain.pace.notes(plain.name):
            warnings.warn(note, StopEnvWarning, stacklevel=2)
    return PartlyObserved(plain, _summaries[key], remembering=False, exact=plain.reward_is_settled)


class StoppingEnv(ChosenByProblem, gymnasium.Env[Array, Any]):
    """A stopping problem as a Gymnasium env. `make` is the usual way to create one.

    Action 0 continues and action 1 stops, which pays the reward and ends the episode. At the
    horizon, or where the episode ends by itself, both actions stop. An observation is the float64
    vector `[date, reward of stopping now, *problem.observe(...)]`. If the problem hides its reward,
    as an ordinary env does, the second entry is an estimate of it.

    Parameters
    ----------
    problem : Problem
        The problem to play.
    render_mode : {"ansi", "rgb_array"}, optional
        What `render` returns: a table as text, or a chart as an image.

    Attributes
    ----------
    problem : Problem
        The problem that is played.
    horizon : int or None
        The last date, or None if the problem has no horizon.
    observation_space : gymnasium.spaces.Box
        The space of the observations.
    action_space : gymnasium.spaces.Discrete
        Two actions, or one for each choice of a `Switching` problem.
    action_names : list of str
        The names of the actions, in order. Only the env of a `Switching` problem has it.
    render_mode : str or None
        The render mode.
    metadata : dict
        Gymnasium's metadata, which lists the render modes.

    Raises
    ------
    StopEnvError
        If the render mode is unknown, or the problem is not valid.

    Notes
    -----
    Some kinds of problem change the actions, observations or rewards:

    - With running rewards, continuing pays them. Every step's reward is discounted to date 0, so
      their plain sum is the episode's reward.
    - In a `MultipleStopping`, action 1 uses a right and pays, and the episode goes on while there
      are rights and dates. The observation ends with the rights left and the dates to wait.
    - In a `Switching`, the actions are numbered in the order of `choices`. An observation is
      `[date, mode, *observed]`, then what each action pays now, then a 1 for each action that is
      open and a 0 for each that is not.
    - In a `Renewal`, the episode never terminates. A stop pays and starts a fresh cycle, and the
      date in an observation is the age of the cycle.
    - With no horizon, and in a `Renewal`, an episode is truncated once its discount factor is under
      1e-12. With no discount, add a time limit such as Gymnasium's `TimeLimit`.

    Examples
    --------
    >>> env = stopenv.make("Offers-v0", draws=5)
    >>> observation, info = env.reset(seed=0)
    >>> terminated = False
    >>> while not terminated:
    ...     action = int(observation[1] > 0.7)  # take the first offer over 0.7
    ...     observation, reward, terminated, truncated, info = env.step(action)
    >>> 0 <= reward <= 1
    True
    """

    metadata: dict[str, Any] = {"render_modes": ["ansi", "rgb_array"], "render_fps": 4}  # noqa: RUF012

    def __init__(self, problem: Problem, render_mode: str | None = None) -> None:
        if render_mode not in (None, *self.metadata["render_modes"]):
            raise unknown("render mode", render_mode, self.metadata["render_modes"])
        self.problem, self.render_mode = problem, render_mode
        self._plain = Simulator(problem)
        self.horizon = self._plain.last_date
        self._make_spaces()
        self._history: list[State] = []
        self._uses: tuple[int, ...] = ()
        self._rights = self._plain.rights
        self._reward, self._ended, self._truncated = 0.0, False, False

    def _make_spaces(self) -> None:
        self.observation_space = observation_space(self._plain)
        self.action_space = spaces.Discrete(2)

    def _begin(self) -> None:
        self._held, self._uses = self._rights.fresh(1), ()

    @cached_property
    def _simulator(self) -> Simulator:
        return playable(self._plain)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """Start a new episode at date 0.

        Parameters
        ----------
        seed : int, optional
            The seed of this episode and those that follow it. Their paths do not depend on the
            actions, so two policies that start from one seed meet the same episodes.
        options : dict, optional
            Not used.

        Returns
        -------
        observation : ndarray
            The first observation.
        info : dict
            An empty dict.

        Warns
        -----
        StopEnvWarning
            If the problem is an ordinary env that can be neither copied nor replayed. This env
            then pays an estimate of the reward.
        """
        super().reset(seed=seed)
        # Each episode has its own random stream, so its length has no effect on the next.
        self._start(self.np_random.integers(2**63, size=2).tolist())
        self._discount, self._ended, self._truncated = 1.0, False, False
        return self._observe(), {}

    def _start(self, episode: list[int]) -> None:
        """Go to date 0 of the path whose seed is `episode`."""
        self._episode, self._episode_rng = episode, np.random.default_rng(np.array(episode))
        self._history = [self._simulator.initial(1, self._episode_rng)]
        self._concealed: list[State] = []
        self._begin()

    def step(self, action: Any) -> Step:
        """Take an action at the current date.

        Parameters
        ----------
        action : int
            0 to continue or 1 to stop, or the number of a choice in a `Switching` problem. An
            action that is not allowed now is replaced; see `action_masks`.

        Returns
        -------
        observation : ndarray
            The observation at the next date, or at this date if the episode has terminated.
        reward : float
            What the action paid, discounted to date 0.
        terminated : bool
            Whether the episode has ended.
        truncated : bool
            Whether an episode with no last date was cut off, because its discount factor is under
            1e-12.
        info : dict
            An empty dict.

        Raises
        ------
        StopEnvError
            If the action is not in `action_space`, or no episode is under way. In the second case
            the error is also a `gymnasium.error.ResetNeeded`.
        """
        self._require_running()
        wanted, (goes, stops) = wants_to_stop(action), self.action_masks()
        process, (t, state) = self._simulator, self._now()
        uses = np.array([(stops and wanted) or not goes or t == self._rights.decisions], bool)
        reward = 0.0
        if uses[0]:
            reward, self._uses = self._reward, (*self._uses, t)
            if not self.problem.reward_is_seen:
                reward = float(process.earned(t, state)[0])
        if self._rights.several:
            self._held = self._rights.after(self._held, uses)
        self._ended = len(self._uses) == self._rights.count or t == self.horizon
        self._ended |= process.can_end and bool(np.any(process.has_ended(t, state)))
        return self._moved_on(reward)

    def _require_running(self) -> None:
        self._date("step")
        if self._ended or self._truncated:
            raise ResetNeeded("The episode has ended. Call reset before the next step.")

    def _moved_on(self, reward: float) -> Step:
        """Finish a step whose action paid `reward`, which is not yet discounted."""
        reward *= self._discount
        return self._outcome(reward if self._ended else reward + self._go_on())

    def _go_on(self) -> float:
        """Move to the next date, and return the running reward, discounted to date 0."""
        process, (t, state), paid = self._simulator, self._now(), 0.0
        if process.graph.carries:
            running, discounts = process.graph.carry(t, state)
            paid = self._discount * float(running[0])
            self._discount *= float(discounts[0])
        self._history.append(process.advance(t, state, self._episode_rng))
        return paid

    def _outcome(self, reward: float) -> Step:
        self._truncated = self._discount < NEGLIGIBLE and goes_on_for_ever(self._plain)
        return self._observe(), reward, self._ended, self._truncated, {}

    def action_masks(self) -> Array:
        """Return which actions are allowed now, in the form that sb3-contrib's `MaskablePPO` reads.

        An action that is not allowed acts as the other one. In a `Switching` problem it acts as
        the first action that is open.

        Returns
        -------
        ndarray of bool, shape (actions,)
            True for each action that is allowed. With two actions it is `[continue, stop]`.

        Raises
        ------
        StopEnvError
            If `reset` has not been called.
        """
        self._date("action_masks")
        process, (t, state) = self._simulator, self._now()
        ended = process.must_stop(t, state)
        return masks(process, t, self._held, process.allowed(t, state), ended)[0]

    def clone_and_continue(self, n: int, *, seed: int | None = None) -> Paths:
        """Simulate paths with the real history up to the current date and independent futures.

        The env and its random generator are left untouched.

        Parameters
        ----------
        n : int
            The number of paths, at least 1.
        seed : int, optional
            The seed of the futures. By default they are different at each call.

        Returns
        -------
        Paths
            The `n` paths, from date 0 to the horizon. With no horizon they go on for 16 further
            dates, or twice the number of modes if that is more. In a `Renewal` they cover the
            current cycle.

        Raises
        ------
        StopEnvError
            If `reset` has not been called, or the problem cannot simulate futures from what has
            been observed, as with a log or an ordinary env whose `upper_kind` is not `"observed"`.
        """
        self._date("clone_and_continue")
        self._simulator.require_look_ahead("clone_and_continue")
        return branch(self._simulator, self._concealed_history(), n, seed, self._uses)

    def render(self) -> Any:
        """Show the episode so far, or its last 200 dates if there is no horizon.

        Returns
        -------
        str, ndarray or None
            A table for the render mode `"ansi"`, a chart as a uint8 array of shape (400, 640, 3)
            for `"rgb_array"`, and None if there is no render mode.

        Raises
        ------
        StopEnvError
            If there is a render mode and `reset` has not been called.
        """
        if self.render_mode is None:
            return None
        from stopenv.environments import render_modes

        today = self._date("render")
        first = max(today + 1 - _RENDERED, 0) if self.horizon is None else 0
        path = self._since(first)
        path[:, DATE] += first
        draw = render_modes.as_text if self.render_mode == "ansi" else render_modes.as_image
        second = "mode" if self._simulator.graph.actions else "reward"
        return draw(self._simulator.name, path, self.horizon, self._ended, second)

    def _since(self, first: int) -> Array:
        """The observations from date `first` to today, with their dates counted from there."""
        paths = Paths(self._simulator, self._history[first:], _uses=self._uses)
        return np.asarray(paths.observations[0])

    def _concealed_history(self) -> list[State]:
        """Return the history as states that hold no information about the real future."""
        process, known, seed = self._simulator, self._concealed, Seed(0).child(*self._episode)
        for t in range(len(known), len(self._history)):
            before = known[-1] if t else None
            state = process.plain.concealed(
                t, process.inner(self._history[t]), process.inner(before) if t else None, seed
            )
            known.append(process.lifted(t, state, before))
        return known[:]

    def _date(self, caller: str) -> int:
        if not self._history:
            raise ResetNeeded(f"Call reset before {caller}.")
        return len(self._history) - 1

    def _now(self) -> tuple[int, State]:
        """Return the date at which the decision graph is read now, and the current state."""
        return self._simulator.graph.date_of(len(self._history) - 1), self._history[-1]

    def _observe(self) -> Array:
        observation = self._simulator.observation(*self._now())
        observation[:, DATE] = len(self._history) - 1
        self._reward = float(observation[0, REWARD])
        return self._shown(observation)[0]

    def _shown(self, rows: Array) -> Array:
        return self._rights.shown(rows, self._held)
