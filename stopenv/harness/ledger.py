"""The tallies behind the scores, which turn each path's figures into values and bounds."""

from collections import defaultdict
from functools import partial
from itertools import permutations
from typing import NamedTuple

import numpy as np

from stopenv.core.prices import Figures, Prices
from stopenv.runtime import states
from stopenv.runtime.estimates import Tally, tally_for
from stopenv.runtime.states import Array


class Entry(NamedTuple):
    """The figures of some paths. The path is the last axis of each array."""

    maxima: Array | None  # the pathwise maxima of the dual, as `Measured` has them
    agents: dict[str, Figures]
    baselines: dict[str, Figures]


class Ledger:
    """Tallies by key: `("upper",)`, or a kind of figure and names, as in `("value", "lsm")`.

    Under renewal or a limit, each path's sample depends on the means over all paths. The ledger
    then keeps the paths, and tallies them again whenever it is read after more were added.
    """

    def __init__(self, prices: Prices, overlap: int) -> None:
        self._prices, self._tally = prices, partial(tally_for, overlap)
        self._tallies: dict[tuple[str, ...], Tally] = defaultdict(self._tally)
        self._entries: list[Entry] = []
        self._tallied = 0

    def add(self, entry: Entry) -> None:
        if self._prices:
            self._entries.append(entry)
        else:
            self._count(entry)

    def __getitem__(self, key: tuple[str, ...]) -> Tally:
        if self._tallied < len(self._entries):
            self._entries, self._tallied = [states.apply(joined, *self._entries)], 1
            self._tallies.clear()
            self._count(self._entries[0])
        return self._tallies[key]

    def _count(self, entry: Entry) -> None:
        tallies, values = self._tallies, {}
        if (
            bounds := None if entry.maxima is None else self._prices.bounds(entry.maxima)
        ) is not None:
            tallies["upper",].add(bounds)
        for name, figures in entry.agents.items():
            values[name], plain = self._prices.values(figures)
            tallies["value", name].add(values[name])
            tallies["plain", name].add(plain)
            tallies["control", name].add(plain - values[name])
            if bounds is not None:
                tallies["regret", name].add(bounds - values[name])
            if figures.lengths is not None:
                tallies["length", name].add(figures.lengths)
            for measure, samples in figures.measures.items():
                tallies["measure", name, measure].add(samples)
        for baseline, figures in entry.baselines.items():
            tallies["baseline", baseline].add(own := self._prices.values(figures)[0])
            for name in values:
                tallies["lead", name, baseline].add(values[name] - own)
        for one, other in permutations(values, 2):
            tallies["difference", one, other].add(values[one] - values[other])


def joined(*parts: Array | None) -> Array | None:
    """Join arrays along their last axis. The result is None if the parts are."""
    return None if parts[0] is None else np.concatenate(parts, axis=-1)  # type: ignore[arg-type]
