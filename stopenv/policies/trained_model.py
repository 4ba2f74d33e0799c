"""A model trained elsewhere, scored as Stable-Baselines3's `evaluate_policy` would play it."""

import inspect
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium import spaces

from stopenv.core.graph import CONTINUE, DecisionGraph
from stopenv.core.policy import Decide
from stopenv.core.process import SEEN
from stopenv.environments.ordinary.batching import OrdinaryProblem
from stopenv.environments.wrappers import masks_of
from stopenv.errors import StopEnvError, StopEnvWarning, unknown
from stopenv.policies.agent import Agent
from stopenv.policies.model_files import SavedModel, unpickled_statistics
from stopenv.policies.model_inputs import GIVE_THE_STACK, Feed, Inputs
from stopenv.policies.playing import OwnPlayer, checked
from stopenv.policies.runner import AgentRunner
from stopenv.policies.training import Training
from stopenv.problems.episodic import PAID
from stopenv.problems.several import Renewed
from stopenv.runtime import states
from stopenv.runtime.states import Array, State

_GIVE_STATISTICS = (
    "Give those that VecNormalize.save wrote: stopenv.make_agent(model, statistics=...), or "
    "--agent-set statistics=FILE. If its observations were not normalised, give statistics=false."
)
_EPISODES_PER_OVERRULE = 200  # a warning is given if the horizon stops more than one in this many
_RANGE_PATHS = 300  # the paths that show the range of raw observations
_RANGE_SLACK = 0.2  # an observation beyond that range by this share of it was normalised


def model_agent(model: Any, settings: dict[str, Any]) -> "ModelAgent":
    """An agent for a `model` that has `predict`, or for a file that Stable-Baselines3 saved."""
    for name in settings.keys() - {"statistics", "unpickle"}:
        raise unknown("setting of a trained model", name, ("statistics", "unpickle"))
    statistics = settings.get("statistics")
    files = [str(x) for x in (model, statistics) if isinstance(x, str | Path)]
    if files and settings.get("unpickle") is not True:
        what = "a model of Stable-Baselines3" if files[0] == str(model) else "a saved VecNormalize"
        raise StopEnvError(
            f"{files[0]} is {what}. It holds pickles, which can run any code as they load. If you "
            "trust it, add --agent-set unpickle=true, or call stopenv.make_agent(..., "
            "unpickle=True). For a model trained under VecNormalize, add statistics=FILE likewise."
        )
    if isinstance(statistics, str | Path):
        statistics = unpickled_statistics(Path(statistics).expanduser())
    if statistics and not hasattr(statistics, "normalize_obs"):
        raise StopEnvError(
            f"statistics must be a VecNormalize or its file; got {statistics!r:.60}."
        )
    return ModelAgent(
        SavedModel(Path(model)) if isinstance(model, str | Path) else model, statistics
    )


class ModelAgent(Agent, OwnPlayer):
    """A trained Stable-Baselines3 model, or anything else with its `predict`."""

    needs_fitting = False

    def __init__(self, model: Any, statistics: Any = None) -> None:
        self._model, self._name = model, getattr(model, "name", type(model).__name__)
        AgentRunner(self).note(name=self._name)
        self._statistics = statistics  # False where the user says that there are none
        self._inputs = Inputs.of(model, self._name, statistics)
        self._takes_masks = "action_masks" in _parameters(model.predict)
        self._episodes = self._overruled = 0
        self._warnings: list[str] = []

    def learn(self, training: Training) -> None:
        problem, inputs = training.problem, Inputs.of(self._model, self._name, self._statistics)
        problem = problem.problem if isinstance(problem, Renewed) else problem
        self.chooses, self.reads_masks, self._episodes, self._overruled = False, False, 0, 0
        self._warnings = []
        inputs.require_known()
        # The model may have been trained on the env itself, and not on stopenv.make(env).
        if isinstance(problem, OrdinaryProblem) and (own := inputs.from_env(problem.driver)):
            inputs, self.chooses, self._env_spec = own, True, problem.env_spec()
            self.reads_masks = self._takes_masks and masks_of(problem.driver.env) is not None
            self._inputs, self._warnings = inputs, inputs.warnings(problem.driver)
            if problem.driver.stops_take_a_step and (inputs.remembers or self._is_recurrent()):
                self._warnings.append(
                    f"{self._name} remembers earlier steps. Its memory is cleared at each renewal, "
                    "so it may earn another rate in a loop that keeps its memory."
                )
            if self._takes_masks and not self.reads_masks:
                self._warnings.append(
                    f"{self._name} takes action masks, but {problem.driver.name} has no method "
                    "action_masks, so it played without them. If it was trained with masks, give "
                    "the env the ActionMasker that it had."
                )
        elif inputs.space is not None and not _is_ours(inputs.space, training):
            size = training.simulator.shape[1]
            theirs = (
                f"{problem.driver.width} of the env's own, or "
                if isinstance(problem, OrdinaryProblem)
                else ""
            )
            raise StopEnvError(
                f"The model takes observations in {inputs.space}, but this problem's have "
                f"{theirs}{size} numbers as stopenv.make(env) gives them. Give the env the "
                f"wrappers that the model was trained with. {GIVE_THE_STACK} Several rights add "
                "two numbers to an observation, so such a model must be trained with them."
            )
        self._inputs = inputs
        unsaid = self._statistics is None and not inputs.normalises
        if unsaid and getattr(self._model, "_last_original_obs", None) is not None:
            self._require_no_statistics(training)

    def stops(self, t: int, observations: Array) -> Array:
        actions = self._predict(self._shown(t, observations), None, True)[0]
        return self._in_the_graph(actions) != CONTINUE if self.chooses else actions

    def predict(self, observation: Any, state: Any = None, *args: Any, **options: Any) -> Any:
        if self._inputs.remembers or self.reads_masks:
            raise StopEnvError(
                f"{self._name} needs stacked frames or action masks, which one observation does "
                "not hold. Score it with stopenv.evaluate, or play it with the model's own predict."
            )
        if self.chooses or AgentRunner(self).record.fitting is None or not self._is_recurrent():
            return super().predict(observation, state)
        shown = self._inputs.normalised(observation)
        return self._model.predict(shown, state, *args, deterministic=True)

    def player(self, n: int) -> tuple[Decide, DecisionGraph]:
        memory: list[Array] = []  # a recurrent model's state, each (layers, episodes, units)
        graph, feed = AgentRunner(self).fitting.process.graph, Feed(self._inputs, n)
        self._episodes += n

        def play(t: int, rows: Array, observations: Array, masks: State) -> Array:
            before = tuple(part[:, rows] for part in memory) or None
            shown = feed(t, rows, self._columns(observations))
            actions, after = self._predict(shown, before, not t, masks)
            if after is not None and not memory:
                memory.extend(np.zeros((len(x), n, *x.shape[2:]), x.dtype) for x in after)
            for part, new in zip(memory, after or (), strict=True):
                part[:, rows] = new
            if not self.chooses:
                return checked(actions, len(rows), AgentRunner(self), graph.actions)
            chosen = self._in_the_graph(actions)
            if t == graph.horizon and not self._env_spec["runs_out"]:
                self._overruled += int(np.sum(chosen == CONTINUE))
            return chosen

        runs_out = self.chooses and self._env_spec["runs_out"]
        return play, graph.asking_at_the_horizon(runs_out) if self.chooses else graph

    def warnings(self) -> list[str]:
        if self._overruled <= self._episodes / _EPISODES_PER_OVERRULE:
            return self._warnings
        return [
            *self._warnings,
            f"{self._name} would have gone on at the horizon in "
            f"{self._overruled / self._episodes:.1%} of episodes, and was stopped there, so "
            "evaluate_policy may give another score. Set a later horizon, with --horizon or "
            "stopenv.make(env, horizon=...).",
        ]

    def _columns(self, observations: Array) -> Array:
        return observations[:, SEEN.start : PAID] if self.chooses else observations

    def _shown(self, t: int, observations: Array) -> Any:
        """Return the model's inputs for these observations alone, with no earlier frames."""
        n = len(observations)
        return Feed(self._inputs, n)(t, np.arange(n), self._columns(observations))

    def _predict(
        self, shown: Any, state: Any, first: bool, masks: Array | None = None
    ) -> tuple[Array, Any]:
        extra = {} if masks is None else {"action_masks": masks}
        if state is not None:
            extra |= {"state": state, "episode_start": np.full(states.count(shown), first)}
        actions, state = self._model.predict(shown, deterministic=True, **extra)
        return np.asarray(actions), state

    def _is_recurrent(self) -> bool:
        blank = np.zeros((1, AgentRunner(self).fitting.process.shape[1]))
        return self._predict(self._shown(0, blank), None, True)[1] is not None

    def _in_the_graph(self, actions: Array) -> Array:
        """Convert the env's own actions into the numbers of the decision graph."""
        known = np.ravel([self._env_spec["proceed"], *self._env_spec["stops"]])
        matches = actions.reshape(-1, 1) == known
        if not matches.any(axis=1).all():
            raise StopEnvError(
                f"{self._name} chose an action that is not among the env's, {known.tolist()}. "
                "Give it the env that it was trained on."
            )
        return matches.argmax(axis=1)

    def _require_no_statistics(self, training: Training) -> None:
        """Refuse a model that was trained under VecNormalize, or warn if that is uncertain.

        Stable-Baselines3 then keeps a second, raw observation, but its algorithms with a replay
        buffer always keep one.
        """
        model, last = self._model, getattr(self._model, "_last_obs", None)
        certain = not hasattr(model, "buffer_size")
        if not certain and last is not None:
            if getattr(model, "env", None) is not None:
                return
            sample = training.sample(training.affordable(_RANGE_PATHS))
            sample = sample.reshape(-1, sample.shape[-1])[:, SEEN if self.chooses else slice(None)]
            parts = last.values() if isinstance(last, dict) else [last]
            last = np.hstack([np.reshape(part, (len(part), -1)) for part in parts])
            low, high = (end(sample[:, : last.shape[1]], axis=0) for end in (np.min, np.max))
            slack = _RANGE_SLACK * (high - low) + 1e-6
            certain = bool(((last < low - slack) | (last > high + slack)).any())
        if certain:
            raise StopEnvError(
                f"{self._name} was trained under VecNormalize, and its statistics are missing. "
                + _GIVE_STATISTICS
            )
        warnings.warn(
            f"If {self._name} was trained under VecNormalize, its score is wrong without the "
            f"statistics. {_GIVE_STATISTICS}",
            StopEnvWarning,
            stacklevel=2,
        )


def _parameters(function: Any) -> list[str]:
    with suppress(TypeError, ValueError):  # a compiled function may have no signature
        return list(inspect.signature(function).parameters)
    return []


def _is_ours(space: Any, training: Training) -> bool:
    """Whether `space` is that of our observations. Stacked frames may match only in size."""
    if space.shape != (training.simulator.shape[1],):
        return False
    dated = (
        (space.low[0], space.high[0]) == (0, max(training.horizon, 1))
        if isinstance(space, spaces.Box)
        else True
    )
    return bool(dated or not training.simulator.plain.env_spec())
