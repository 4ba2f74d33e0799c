"""An ordinary Gymnasium env, which knows nothing of stopenv, as a problem."""

from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from stopenv import limits, wrappers
from stopenv.adapters.copying import Env, copier
from stopenv.errors import NonconformingError, StopEnvError
from stopenv.problem import Problem
from stopenv.sampling.rows import RowGenerator
from stopenv.states import Array

PAID, ENDED = -2, -1  # the last columns of what is seen


class Episodes(NamedTuple):
    envs: Array  # never stepped, only copied; None once an episode has ended
    seen: Array  # the env's observation, the rewards paid so far, whether it has ended
    rewards: Array


class ForeignProblem(Problem):
    """`Z_t` is what the env has paid so far, and what a copy of it pays for action 1.

    An episode that ends early keeps its total to the horizon.
    """

    _one_at_a_time = True
    _step_seconds = 1e-4

    def __init__(self, env: Env, horizon: int | None = None) -> None:
        self._name = type(env.unwrapped).__name__
        self._space, actions = env.observation_space, env.action_space
        if not isinstance(actions, spaces.Discrete) or (actions.n, actions.start) != (2, 0):
            raise StopEnvError(
                f"{self._name} has the actions {actions}. A stopping problem has Discrete(2): "
                "0 continues and 1 stops."
            )
        cuts = [cut for cut in map(wrappers.time_limit, wrappers.layers(env)) if cut is not None]
        self._cut = min(cuts, default=None)
        if horizon is None:
            horizon = getattr(env.unwrapped, "horizon", None)
        if horizon is None and self._cut is None:
            raise StopEnvError(
                f"{self._name} has no horizon. Give it a `horizon` attribute or a time limit, or "
                "pass --horizon (in Python, stopenv.make(env, horizon=...))."
            )
        if horizon is not None:
            cuts.append(limits.whole("horizon", horizon, 0, 10**18))
        self.horizon = limits.whole("horizon", min(cuts), 0, limits.HORIZON)
        self.copier = copier(env)

    def initial(self, n: int, rng: np.random.Generator) -> Episodes:
        rows = RowGenerator(rng, n)
        return _gather(
            [self._arrive(*self.copier.start(rows.at(i)), 0.0, False, rows) for i in range(n)]
        )

    def advance(self, t: int, state: Episodes, rng: np.random.Generator) -> Episodes:
        rows = RowGenerator(rng, len(state.envs))
        moved: list[tuple[Any, Any, Any]] = []
        for i, (env, seen, reward) in enumerate(zip(*state, strict=True)):
            if env is None:
                moved.append((None, seen, reward))
                continue
            twin = self.copier.branch(env, rows.at(i))
            observation, paid, ended = self.step(twin, 0)
            ended = ended or t + 1 == self._cut
            moved.append(self._arrive(twin, observation, seen[PAID] + paid, ended, rows))
        return _gather(moved)

    def reward(self, t: int, state: Episodes) -> Array:
        return state.rewards

    def observe(self, t: int, state: Episodes) -> Array:
        return state.seen

    def step(self, env: Env, action: int) -> tuple[Any, float, bool]:
        result: Any = env.step(action)
        if not isinstance(result, tuple) or len(result) != 5 or np.size(result[1]) != 1:
            raise NonconformingError(
                f"{self._name}.step must return (observation, reward, terminated, truncated, "
                "info), with one number as the reward."
            )
        return result[0], float(np.asarray(result[1]).item()), bool(result[2] or result[3])

    def stopping_reward(self, env: Env, rng: np.random.Generator) -> float:
        _, reward, ended = self.step(self.copier.branch(env, rng), 1)
        if not ended:
            raise NonconformingError(
                f"Action 1 did not end the episode of {self._name}. It must stop, and 0 continue."
            )
        return reward

    def flat(self, observation: Any) -> list[float]:
        return _flat(self._space, observation)

    def _arrive(
        self, env: Env, observation: Any, paid: float, ended: bool, rng: np.random.Generator
    ) -> tuple[Env | None, list[float], float]:
        seen = [*self.flat(observation), paid, float(ended)]
        return (None, seen, paid) if ended else (env, seen, paid + self.stopping_reward(env, rng))


def _gather(rows: list[tuple[Any, Any, Any]]) -> Episodes:
    envs = np.empty(len(rows), object)
    envs[:], seen, rewards = zip(*rows, strict=True)
    if len(set(map(len, seen))) > 1:
        raise NonconformingError("The env's observations differ in size. Keep to its space.")
    return Episodes(envs, np.array(seen, dtype=float), np.array(rewards))


def _flat(space: spaces.Space[Any], value: Any) -> list[float]:
    if isinstance(space, spaces.Box | spaces.Discrete | spaces.MultiDiscrete | spaces.MultiBinary):
        return np.asarray(value, dtype=float).ravel().tolist()
    if isinstance(space, spaces.Dict):
        return [x for key, part in space.items() for x in _flat(part, value[key])]
    if isinstance(space, spaces.Tuple):
        return [x for part, item in zip(space, value, strict=True) for x in _flat(part, item)]
    raise StopEnvError(
        f"Observations in {type(space).__name__} are not supported. "
        "Use Box, Discrete, Tuple or Dict."
    )
