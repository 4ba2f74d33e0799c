"""Interpretable tree policies (Ciocan and Mišić), grown greedily on the reward itself."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, Any, TypeAlias

import numpy as np
from pydantic import Field

from stopenv import Agent, Training
from stopenv.toolkit import (
    Array,
    Checked,
    PathCount,
    Rollouts,
    input_names,
    observed_inputs,
    simulator_of,
    track,
)
from stopenv_agents.relevance import by_correlation

# A leaf is {"stop": bool}; a split is {"variable", "level", "low": Node, "high": Node}.
Node: TypeAlias = dict[str, Any]

_VARIABLES = 16  # the most variables to split on: the date, then some inputs
_FEWEST_PATHS = 1_000  # the fewest training paths, however long the horizon is
_SAMPLE = 20_000  # about how many rows are used to choose the inputs
_APART = 3.0  # coordinates whose means differ by so many deviations have different units


@dataclass(eq=False, kw_only=True)
class TreeAgent(Checked, Agent):
    """One small decision tree for all dates, whose rule can be read.

    It is registered as `tree`. The tree is grown greedily: each split is the one that most raises
    the mean reward on the training paths. `describe` returns the rule, and tables print it. It
    plays problems with one stop.

    Parameters
    ----------
    paths : int, optional
        The number of training paths, at least 2. By default the effort and the horizon set it.
    splits : int, default 10
        The most splits in the tree, from 1 to 64.
    tolerance : float, default 0.0005
        The least gain in mean reward for which a split is made, in standard deviations of the
        reward, from 0 to 1.

    Raises
    ------
    StopEnvError
        If a setting is out of range.

    Notes
    -----
    The tree splits on the date and the first 15 inputs of `input_names`. In its rule, `largest[0]`
    is the greatest coordinate, and `features[i]` is a column of the problem's own features. If the
    coordinates differ in their units, it leaves out their ranks, and takes the inputs that are most
    correlated with the gain from continuing.

    References
    ----------
    Ciocan and Mišić, "Interpretable optimal stopping".

    Examples
    --------
    >>> from stopenv_agents import TreeAgent
    >>> agent = TreeAgent(splits=1).fit(stopenv.make("Offers-v0", draws=6), effort="low")
    >>> print(agent.describe())
    if reward > 0...:
      stop
    else:
      continue
    """

    paths: PathCount | None = None
    splits: Annotated[int, Field(ge=1, le=64)] = 10
    tolerance: Annotated[float, Field(ge=0, le=1)] = 5e-4

    remembers = True
    several_stops = False

    def learn(self, training: Training) -> None:
        rows = training.by_effort(100_000, 400_000, 2_000_000)
        wanted = self.paths or training.affordable(
            max(rows // (training.horizon + 1), _FEWEST_PATHS)
        )
        rollouts = training.rollouts(training.within_budget(wanted, training.horizon))
        observations, allowed = rollouts.observations, rollouts.allowed
        self._root: Node = {"stop": False}
        names = input_names(training.simulator)
        self._inputs = self._chosen(rollouts, names)[: _VARIABLES - 1]
        self._names = ["date", *(names[i] for i in self._inputs)]
        if not training.horizon:
            return
        x = np.stack([self._variables(*step) for step in enumerate(observations[:-1])], axis=1)
        rewards = rollouts.totals()
        value = rewards[-1].mean()
        for _ in track(range(self.splits), "Growing the tree"):
            leaves = list(_leaves(self._root, x, allowed[:-1]))
            stopping = _stopping(leaves)
            options = [
                (*best, leaf)
                for leaf, inside in leaves
                for best in training.workers.map(
                    _Search(x, rewards, inside, stopping), range(len(x))
                )
            ]
            best_value, variable, level, stop_high, leaf = max(
                options, key=lambda option: option[0]
            )
            if best_value <= value + self.tolerance * rewards.std() + 1e-12 * abs(value):
                break
            value = best_value
            leaf.clear()
            leaf.update(
                variable=variable,
                level=level,
                low={"stop": not stop_high},
                high={"stop": stop_high},
            )

    def stops(self, t: int, observations: Array) -> Array:
        x = self._variables(t, observations)
        return _stopping(list(_leaves(self._root, x, np.ones(len(observations), bool))))

    def describe(self) -> str:
        def lines(node: Node) -> list[str]:
            if "stop" in node:
                return ["stop" if node["stop"] else "continue"]
            high, low = ([f"  {line}" for line in lines(node[side])] for side in ("high", "low"))
            return [
                f"if {self._names[node['variable']]} > {node['level']:.5g}:",
                *high,
                "else:",
                *low,
            ]

        simulator_of(self)  # raises if the agent is not fitted
        return "\n".join(lines(self._root))

    def __str__(self) -> str:
        return self.describe() if hasattr(self, "_root") else repr(self)

    def export(self) -> dict[str, Any]:
        return {"root": self._root, "names": self._names, "inputs": self._inputs}

    def restore(self, stored: dict[str, Any]) -> None:
        self._root, self._names = stored["root"], stored["names"]
        self._inputs = stored.get("inputs", list(range(len(self._names) - 1)))

    def _chosen(self, rollouts: Rollouts, names: list[str]) -> list[int]:
        """Return the indices of the inputs, in the order in which the tree should take them.

        That is their own order, unless the coordinates differ in their units. Ranks then mean
        nothing, and the other inputs are sorted by their correlation with the gain from continuing.
        """
        simulator, totals = simulator_of(self), rollouts.totals()
        ranks = sum(name.startswith(("largest[", "smallest[")) for name in names)
        some = slice(None, None, 1 + totals.size // _SAMPLE)
        rows = ~rollouts.ended[:, some].ravel()
        steps = enumerate(rollouts.observations[:, some])
        x = np.hstack([observed_inputs(simulator, *step) for step in steps])[:, rows]
        own = x[1 + ranks :][: simulator.coordinates]
        if not (ranks and rows.any()) or np.ptp(own.mean(1)) <= _APART * np.median(own.std(1)):
            return list(range(len(names)))
        gains = (np.maximum.accumulate(totals[::-1])[::-1] - totals)[:, some].ravel()[rows]
        order = by_correlation(x, gains)
        return [0, *order[order > ranks].tolist()]

    def _variables(self, t: int, observations: Array) -> Array:
        inputs = observed_inputs(simulator_of(self), t, observations)[self._inputs]
        return np.vstack([np.full(len(observations), t), inputs])


def _leaves(node: Node, x: Array, inside: Array) -> Iterator[tuple[Node, Array]]:
    """Yield each leaf under `node`, with a mask of the entries of `inside` that reach it."""
    if "stop" in node:
        yield node, inside
    else:
        high = x[node["variable"]] > node["level"]
        yield from _leaves(node["low"], x, inside & ~high)
        yield from _leaves(node["high"], x, inside & high)


def _stopping(leaves: list[tuple[Node, Array]]) -> Array:
    """Return a mask of the entries that reach a leaf that stops."""
    return np.any([inside & leaf["stop"] for leaf, inside in leaves], axis=0)


class _Search:
    """The best split of one leaf, found exactly.

    With the rule "stop above a level", a path can only stop where the variable sets a record
    within the leaf. As the level passes a record, the path's reward moves to that of its next.
    """

    def __init__(self, x: Array, rewards: Array, inside: Array, stopping: Array) -> None:
        elsewhere = np.vstack([stopping & ~inside, np.ones(inside.shape[1], bool)]).argmax(axis=0)
        self._x, self._rewards = x, rewards
        self._fallback = rewards[elsewhere, np.arange(len(elsewhere))]
        self._open = inside & (np.arange(len(inside))[:, None] < elsewhere)

    def __call__(self, variable: int) -> tuple[float, int, float, bool]:
        """Return the best split's mean reward, variable and level, and whether it stops above."""
        above, level = self._best(self._x[variable])
        below, mirrored = self._best(-self._x[variable])
        return (
            (above, variable, level, True)
            if above >= below
            else (below, variable, -mirrored, False)
        )

    def _best(self, x: Array) -> tuple[float, float]:
        highest, records = np.full(x.shape[1], -np.inf), self._open.copy()
        for t, row in enumerate(x):
            records[t] &= row > highest
            highest = np.where(records[t], row, highest)
        paths, dates = np.nonzero(records.T)
        if not len(paths):
            return -np.inf, 0.0
        rewards, levels = self._rewards[dates, paths], x[dates, paths]
        is_last = np.append(paths[1:] != paths[:-1], True)
        gains = rewards - np.where(is_last, self._fallback[paths], np.roll(rewards, -1))
        order = np.argsort(-levels)
        levels = np.append(levels[order], -np.inf)
        totals = np.where(levels[:-1] > levels[1:], np.cumsum(gains[order]), -np.inf)
        best = int(totals.argmax())
        under = levels[best + 1] if best + 2 < len(levels) else levels[best] - 1 - abs(levels[best])
        value = self._fallback.mean() + totals[best] / len(self._fallback)
        return float(value), float((levels[best] + under) / 2)
