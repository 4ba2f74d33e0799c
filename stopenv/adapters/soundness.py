"""Whether copies of an ordinary Gymnasium env are true continuations of it."""

import copy
import time
from collections import deque
from typing import Any

import gymnasium
import numpy as np

from stopenv import evidence, states, wrappers
from stopenv.adapters.copying import PROTOCOL, DeepCopier, Env
from stopenv.adapters.foreign import ForeignProblem
from stopenv.errors import NonconformingError
from stopenv.seeds import Seed
from stopenv.simulator import Simulator
from stopenv.states import Array

_DATES = 6  # how far into an episode the checks go
_SECONDS = 1.5  # for each sample
_NOT_STATE = ("env", "_np_random", "_np_random_seed")
_DRAW_LATER = (
    "Draw each random number in `step`, when it becomes known, and keep the belief about a hidden "
    f"cause in place of the cause; or {PROTOCOL}."
)


def require_sound_copies(problem: ForeignProblem, seed: Seed) -> None:
    if isinstance(problem.copier, DeepCopier):
        _require_faithful_copies(problem, problem.copier.original)
    checks = _Copies(problem, seed)
    checks.seeds_fix_the_future()
    checks.stopping_is_not_random()
    checks.nothing_is_hidden_at_reset()
    checks.copies_have_the_law_of_real_episodes()
    checks.the_reward_reveals_nothing()


def _require_faithful_copies(problem: ForeignProblem, real: Env) -> None:
    """An exact copy, played first, must do just what the real env then does. This plays `real`."""

    def play(env: Env, waits: int) -> list[float]:
        record = []
        for action in [0] * waits + [1]:
            observation, reward, ended = problem.step(env, action)
            record += [*problem.flat(observation), reward]
            if ended:
                break
        return record

    last = max(problem.horizon - 1, 0)
    for episode, waits in enumerate(np.linspace(0, last, 8).round().astype(int).tolist()):
        real.reset(seed=episode)
        copied, actual = (np.array(play(env, waits)) for env in (copy.deepcopy(real), real))
        if copied.shape != actual.shape or not np.allclose(copied, actual, atol=0, equal_nan=True):
            raise _unfaithful(problem._name)


def _unfaithful(name: str) -> NonconformingError:
    return NonconformingError(
        f"A copy of {name} with the same seed went another way: it uses a generator that cannot "
        "be reseeded, or state that copies share or lose. Draw from self.np_random only, keep all "
        "state in attributes of the instance, and use methods in place of lambdas over `self`."
    )


class _Copies:
    def __init__(self, problem: ForeignProblem, seed: Seed) -> None:
        self._problem, self._seed = problem, seed
        self._simulator = Simulator(problem)
        self._name, self._dates = self._simulator.name, min(problem.horizon, _DATES)
        start = time.perf_counter()
        self._path = self._walk(problem.initial(4, seed.rng("start")), "path")
        seconds_per_path = (time.perf_counter() - start) / 4
        self._n = int(np.clip(_SECONDS / seconds_per_path, 60, 300))

    def _walk(self, state: Any, name: str) -> list[Any]:
        path, rng = [state], self._seed.rng(name)
        for t in range(self._dates):
            path.append(self._simulator.advance(t, path[-1], rng))
        return path

    def _record(self, path: list[Any]) -> Array:
        return np.hstack([self._simulator.observation(*step)[:, 1:] for step in enumerate(path)])

    def seeds_fix_the_future(self) -> None:
        restarted = self._walk(self._problem.initial(4, self._seed.rng("start")), "path")
        for again in (restarted, self._walk(self._path[0], "path")):
            if not evidence.same(self._record(self._path), self._record(again)):
                raise _unfaithful(self._name)

    def stopping_is_not_random(self) -> None:
        rng = self._seed.rng("stopping")
        for env in (env for state in self._path for env in state.envs if env is not None):
            if len({self._problem.stopping_reward(env, rng) for _ in range(self._n // 60 + 2)}) > 1:
                raise NonconformingError(
                    f"{self._name} draws the reward of stopping at random, and agents would see it "
                    "before they decide. Pay its expected value; the optimum is the same."
                )

    def nothing_is_hidden_at_reset(self) -> None:
        """Looks for an attribute that `reset` draws, that is not shown, and that matters."""
        copier = self._problem.copier
        if not isinstance(copier, DeepCopier):
            return
        starts = self._problem.initial(self._n, self._seed.rng("resets"))
        shown = np.hstack([starts.seen, np.sort(starts.seen[:, :-2], axis=1)])
        stacks = [[vars(layer) for layer in wrappers.layers(env)] for env in starts.envs]
        for layer, name in (
            (i, key) for i, own in enumerate(stacks[0]) for key in own if key not in _NOT_STATE
        ):
            drawn = [_numbers(stack[layer].get(name)) for stack in stacks]
            column = _unexplained_column(shown, drawn)
            if column is None:
                continue
            # Give the lowest draws the values of the highest, and see whether anything changes.
            order = np.argsort(column)
            sample = states.take(starts, order[:12])
            swapped = states.copy(sample)
            for i, donor in enumerate(order[:-13:-1]):
                swapped.envs[i] = copier.branch(sample.envs[i], self._seed.rng("swap"))
                vars(wrappers.layers(swapped.envs[i])[layer])[name] = stacks[donor][layer][name]
            futures = [
                self._record(
                    [state for _, state in self._simulator.walk(0, s, self._seed.rng("swap"))]
                )
                for s in (sample, swapped)
            ]
            if not evidence.same(*futures):
                raise NonconformingError(
                    f"{self._name}.reset draws `{name}` in advance and hides it, so every copy "
                    f"would know the future. {_DRAW_LATER}"
                )

    def copies_have_the_law_of_real_episodes(self) -> None:
        rng, problem = self._seed.rng("real"), self._problem
        real = np.array([self._real_episode(rng) for _ in range(self._n)])
        path = self._walk(problem.initial(self._n, self._seed.rng("copied")), "copies")
        copied = np.hstack([state.seen[:, :-1] for state in path])
        if evidence.laws_differ(real, copied):
            raise NonconformingError(
                f"The continuations of {self._name} do not have the law of its real steps: a copy "
                "loses or changes some state, or `reset` fixes a seed of its own. Mend "
                "clone_and_continue, __getstate__ or __deepcopy__, and draw from self.np_random."
            )
        twice = [self._record(self._walk(states.take(path[0], slice(20)), name)) for name in "ab"]
        later = [
            column for column in copied.T[path[0].seen.shape[1] - 1 :] if evidence.common(column)
        ]
        frozen = later and evidence.same(*twice)
        if frozen and evidence.unexplained(path[0].seen, np.array(later).T).max() > 0.6:
            raise NonconformingError(
                f"Copies of {self._name} replay the real future, whatever their seed. {_DRAW_LATER}"
            )

    def _real_episode(self, rng: np.random.Generator) -> list[float]:
        env, observation = self._problem.copier.start(rng)
        total, ended = 0.0, False
        record = [*self._problem.flat(observation), total]
        for _ in range(self._dates):
            if not ended:
                observation, paid, ended = self._problem.step(env, 0)
                total += paid
            record += [*self._problem.flat(observation), total]
        return record

    def the_reward_reveals_nothing(self) -> None:
        """Among continuations of one history, the new observation must settle the reward."""
        for t in range(min(self._dates, 3)):
            parent = states.take(self._path[t], np.zeros(self._n, int))
            children = self._simulator.advance(t, parent, self._seed.rng("siblings", t))
            # With more moving parts, near neighbours are too far apart to tell.
            testable = evidence.varies(children.seen).sum() <= 2 and evidence.common(
                children.rewards
            )
            if testable and evidence.unexplained(children.seen, children.rewards[:, None])[0] > 0.6:
                raise NonconformingError(
                    f"The reward of stopping in {self._name} depends on something that it does not "
                    "show, and agents would learn the secret from it. Show that in the "
                    "observation, or pay the reward expected given what has been seen."
                )


def _unexplained_column(shown: Array, drawn: list[list[float]]) -> Array | None:
    """One of the numbers `drawn` at each reset that what is `shown` does not give away."""
    width = min(*map(len, drawn), 64)
    columns = np.array([row[:width] for row in drawn])
    # One or two odd values are no evidence, unless there is nothing at all to explain them by.
    fewest = 3 if evidence.varies(shown).any() else 1
    odd = np.sum(columns != np.median(columns, axis=0), axis=0)
    columns = columns[:, evidence.varies(columns) & (odd >= fewest)]
    if not columns.size:
        return None
    shares = evidence.unexplained(shown, columns)
    return columns[:, shares.argmax()] if shares.max() > 0.6 else None


def _numbers(value: Any, depth: int = 4) -> list[float]:
    """The finite numbers inside an attribute."""
    if isinstance(value, int | float | np.number | np.bool_ | np.ndarray):
        array = np.ravel(value)[:64]
        return (
            np.nan_to_num(array.astype(float), posinf=0, neginf=0).tolist()
            if array.dtype.kind in "biuf"
            else []
        )
    if not depth or isinstance(value, gymnasium.Space | type):
        return []
    if isinstance(value, dict) or hasattr(value, "__dict__"):
        value = list((value if isinstance(value, dict) else vars(value)).values())
    if isinstance(value, list | tuple | deque):
        return [x for item in list(value)[:64] for x in _numbers(item, depth - 1)]
    return []
