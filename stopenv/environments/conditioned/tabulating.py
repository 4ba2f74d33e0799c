"""Building the table of a discrete env: every state at every date, with exact probabilities."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from stopenv.environments.conditioned.enumeration import Chooser
from stopenv.environments.conditioned.snapshots import Snapshots
from stopenv.environments.conditioned.supply import Supply, Unsupplied
from stopenv.environments.ordinary.driver import Env
from stopenv.environments.ordinary.sources import Copies
from stopenv.information.table import Table
from stopenv.problems.episodic import ENDED, PAID
from stopenv.runtime.states import Array
from stopenv.sampling.inner import InnerGenerator
from stopenv.sampling.rows import RowGenerator

Result = TypeVar("Result")
# What a step shows, what it pays and whether it ends the episode. None keeps the column as it was.
Signal: TypeAlias = tuple[float | None, ...]
Edges: TypeAlias = dict[tuple[Signal, int], float]  # the chance of each signal and next state

_OVER = -1  # the state of an episode that has ended
_MOST_STOP_RUNS = 600  # a stop with more outcomes is sampled instead
_RUNS_PER_CHOICE = 0.25  # what a choice adds to the cost of a run
_GIVE_UP = 4  # once a way to stop is sampled in this many states, it is sampled in all
_STOP_SAMPLES = (16, 1_024)  # the fewest and the most that estimate a sampled stop in one state
_SAMPLED_SHARE = 0.3  # the share of the remaining runs that those estimates may use
_MOST_EDGES, _WIDEST = 2_000_000, 256  # the most edges, and the most states that one signal allows
_DIGITS = 12  # two states are merged if their probabilities agree to this many digits


class TooLarge(Exception):
    """The table would take too long to make, or too much memory."""


class Tabulated(NamedTuple):
    table: Table
    envs: list[Env]  # an env in each state of the table; None once the episode has ended
    is_sampled: Array  # (states, ways): where the table's gain is only an estimate
    paid_range: float  # the range of the rewards that stops were seen to pay


def tabulate(copies: Copies, runs: float, rng: np.random.Generator) -> Tabulated:
    """Build the table with at most `runs` calls of a reset, a step or a stop.

    It raises `TooLarge`, or `Unsupplied` if the draws of a step cannot be enumerated.
    """
    explorer = _Explorer(copies, runs)
    with explorer.supply.session(0):
        marks = copies.streams.marks()
        layers = explorer.layers(copies.horizon)
        explorer.find_gains()
        if copies.streams.marks() != marks:
            raise Unsupplied
    is_sampled = np.isnan(gains := np.array(explorer.gains))
    if is_sampled.any():
        affordable = explorer.runs_left * _SAMPLED_SHARE / is_sampled.sum()
        samples = int(np.clip(affordable, *_STOP_SAMPLES)) // 2 * 2
        for state, way in zip(*np.nonzero(is_sampled), strict=True):
            gains[state, way] = _sampled_gain(copies, explorer.envs[state], way, samples, rng)
    layers = _merged(layers, gains, is_sampled)
    table, states = _table(layers, gains)
    envs, never = [*explorer.envs, None], np.zeros((1, gains.shape[1]), bool)
    is_sampled, paid_range = np.vstack([is_sampled, never]), np.ptp([*explorer.paid, *gains.flat])
    return Tabulated(table, [envs[s] for s in states], is_sampled[states], float(paid_range))


class _Explorer:
    """Walks the env date by date. Equal snapshots are one state, which is explored only once."""

    def __init__(self, copies: Copies, runs: float) -> None:
        self._chooser, self._driver, self.runs_left = Chooser(), copies.driver, runs
        self.supply, self._snapshots = Supply(copies, self._chooser), Snapshots(copies.copier)
        self._numbers: dict[Any, int] = {}
        self._edges: dict[int, Edges] = {}
        self.envs: list[Env] = []
        self.gains: list[list[float]] = []
        self.paid: set[float] = set()

    def layers(self, horizon: int) -> list[dict[int, Edges]]:
        """The edges of each state: of one root before date 0, and then of each date."""
        layers = [{0: self._outcomes(self.supply.reset)}]
        for t in range(horizon + 1):
            states = {state for edges in layers[-1].values() for _, state in edges}
            before = self.runs_left
            new = sorted(states - {_OVER, *self._edges}) if t < horizon else []
            for done, state in enumerate(new, 1):
                self._edges[state] = self._outcomes(partial(self._step, self.envs[state]))
                if (before - self.runs_left) / done * (len(new) - done) > 2 * self.runs_left:
                    raise TooLarge
            self._require_room(len(new), len(self.envs) - len(self._edges), before, horizon - t)
            layers.append(
                {s: self._edges[s] if t < horizon else {} for s in sorted(states - {_OVER})}
            )
        return layers

    def _require_room(self, explored: int, found: int, before: float, dates_left: int) -> None:
        """Give up early if new states keep coming at a rate that would use up the runs."""
        if found >= explored > 0 and (before - self.runs_left) * (dates_left - 1) > self.runs_left:
            raise TooLarge

    def find_gains(self) -> None:
        """The mean reward of each way to stop in each state, or NaN if it cannot be enumerated."""
        failures = [0] * len(self._driver.stops)
        for env in self.envs:
            self.gains.append(gains := [math.nan] * len(failures))
            for way, action in enumerate(self._driver.stops):
                if failures[way] < _GIVE_UP:
                    gains[way] = self._gain(env, action)
                    failures[way] += math.isnan(gains[way])

    def _gain(self, env: Env, action: Any) -> float:
        terms = []
        try:
            for chance, paid in self._runs(
                lambda: self._driver.stop(self.supply.copy(env), action)
            ):
                terms.append(chance * paid)
                self.paid.add(paid)
                if len(terms) > _MOST_STOP_RUNS:
                    return math.nan
        except (Unsupplied, Exception):  # numpy raises its own errors on an `Undrawn`
            if self.runs_left < 0:
                raise TooLarge from None
            return math.nan
        return math.fsum(terms)

    def _step(self, env: Env) -> tuple[Env, list[float]]:
        unknown = [math.nan] * (self._driver.width or 0)
        twin = self.supply.copy(env)
        return twin, self._driver.advance(twin, [*unknown, 0.0, 0.0])

    def _outcomes(self, run: Callable[[], tuple[Env, list[float]]]) -> Edges:
        edges: Edges = defaultdict(float)
        for chance, (env, row) in self._runs(run):
            signal = tuple(None if math.isnan(x) else x for x in row)
            edges[signal, _OVER if row[ENDED] else self._state_of(env)] += chance
        return edges

    def _runs(self, run: Callable[[], Result]) -> Iterator[tuple[float, Result]]:
        for done, outcome in enumerate(self._chooser.outcomes(run)):
            self.supply.require_supplied()
            choices = self._chooser.choices
            self.runs_left -= 1 + len(choices) * _RUNS_PER_CHOICE
            # If the first run is typical, the product is the number of runs (Knuth 1975).
            if self.runs_left < 0 or (not done and math.prod(choices) > self.runs_left):
                raise TooLarge
            yield outcome

    def _state_of(self, env: Env) -> int:
        self.supply.leave()
        state = self._numbers.setdefault(self._snapshots(env), len(self.envs))
        if state == len(self.envs):
            self.envs.append(env)
        return state


def _sampled_gain(copies: Copies, env: Env, way: int, n: int, rng: np.random.Generator) -> float:
    rows, action = RowGenerator(InnerGenerator(rng, 1, n), n), copies.driver.stops[way]
    with copies.session(int(rng.integers(2**63))):
        return math.fsum(copies.pay(env, action, rows.at(i)) for i in range(n)) / n


def _merged(
    layers: list[dict[int, Edges]], gains: Array, is_sampled: Array
) -> list[dict[int, Edges]]:
    """Merge the states of each date that have the same rewards, signals and successors."""
    merged, kept = [], dict[int, int]()
    for layer in layers[:0:-1]:
        later, kept, kinds = kept, {}, dict[Any, int]()
        merged.append(own := dict[int, Edges]())
        for state, edges in layer.items():
            edges = _redirected(edges, later)
            future = frozenset((key, f"{chance:.{_DIGITS}e}") for key, chance in edges.items())
            pays = state if is_sampled[state].any() else gains[state].tobytes()
            kept[state] = kinds.setdefault((pays, future), state)
            own.setdefault(kept[state], edges)
    return [{0: _redirected(layers[0][0], kept)}, *merged[::-1]]


def _redirected(edges: Edges, kept: dict[int, int]) -> Edges:
    result: Edges = defaultdict(float)
    for (signal, state), chance in edges.items():
        result[signal, kept.get(state, _OVER)] += chance
    return result


def _table(layers: list[dict[int, Edges]], gains: Array) -> tuple[Table, list[int]]:
    """Pack the layers into a `Table`, and give the explorer's number for each of its states."""
    size = len(next(iter(layers[0][0]))[0])
    over: Edges = {((*[None] * (size + PAID), 0.0, 1.0), _OVER): 1.0}
    signals: list[Signal] = [(0.0,) * size]
    supports, firsts, successors, edges, counts = [[0]], [0, 1], [], [], []
    for layer in layers:
        last = layer is layers[-1]
        of_state = layer | {_OVER: {} if last else over}
        present = supports[firsts[-2] :]
        slots: dict[Signal, dict[int, int]] = defaultdict(dict)
        for state in sorted({state for support in present for state in support}):
            for signal, target in of_state[state]:
                slots[signal].setdefault(target, len(slots[signal]))
        ordered = sorted(
            slots, key=lambda signal: [-math.inf if x is None else x for x in signal[::-1]]
        )
        numbers = {signal: len(signals) + i for i, signal in enumerate(ordered)}
        for support in present:
            following = sorted({numbers[signal] for s in support for signal, _ in of_state[s]})
            branches = {number: branch for branch, number in enumerate(following)}
            successors.append(following)
            for state in support:
                own = of_state[state].items()
                edges += [(branches[numbers[g]], slots[g][target], p) for (g, target), p in own]
                counts.append(len(own))
            if len(edges) > _MOST_EDGES or len(support) > _WIDEST:
                raise TooLarge
        signals += ordered
        supports += [list(slots[signal]) for signal in ordered]
        firsts += [] if last else [len(signals)]
    states = [_OVER, *(state for support in supports[1:] for state in support)]
    branches, slots_to, chances = np.array(edges).T
    table = Table(
        np.array(signals, float),
        np.array(firsts),
        _starts(map(len, supports)),
        _starts(map(len, successors)),
        np.array([number for following in successors for number in following]),
        _starts(counts),
        branches.astype(np.int64),
        slots_to.astype(np.int64),
        chances.copy(),
        np.vstack([gains, np.zeros(gains.shape[1])])[states],
    )
    return table, states


def _starts(counts: Any) -> Array:
    return np.cumsum([0, *counts])
