"""Policy A' at depth 2, restarted at each date, for paths that have no inner samples.

`-Z^2_t` is then the expected gain from continuing with hindsight, `E[max_{s>=t} Z_s - Z_t | F_t]`.
One forest of boosted trees estimates it at all dates, and the policy stops when it falls under one
threshold.
"""

from collections.abc import Sequence

import numpy as np

from stopenv.core.graph import Carry
from stopenv.expansion.fitted.episodes import Episodes
from stopenv.expansion.fitted.rule import Rule, rule_of_forest
from stopenv.information.trends import capped
from stopenv.regression.passages import curve_of, scores_of, steps_of
from stopenv.regression.trees import Forest
from stopenv.runtime.states import Array
from stopenv.runtime.workers import Workers

Fold = tuple[slice, Array]  # the episodes to predict, and those to learn from

FEWEST_ROWS = 400  # the fewest decisions in a sample that can support a tree
# The most rows, and the most rows times inputs, that one forest learns from.
_ROWS, _ENTRIES = 60_000, 3_000_000
# On few episodes the best threshold lies just short of a failure, where new episodes would fail. So
# each of `_TRIED` thresholds is judged by the mean earnings of those within about a share `_BLUR`
# of it.
_BLUR, _TRIED = 0.2, 100


class Boosted:
    """Cross-validated forests, and the threshold that earns most on their predictions.

    `held_out` is what each episode earns under the forest that did not learn from it.
    """

    def __init__(
        self,
        episodes: Episodes,
        folds: Sequence[Fold],
        rng: np.random.Generator,
        workers: Workers,
    ) -> None:
        self._episodes, self._keys = episodes, rng.random(episodes.running.shape)
        self._choices = episodes.running & (episodes.rewards.max(axis=1) > -np.inf)
        self._choices[-1] = False
        self._gains, totals = self._hindsight()
        forests = workers.map(lambda fold: self._forest(fold[1]), folds)
        predicted = np.zeros(self._choices.shape)
        for (own, _), forest in zip(folds, forests, strict=True):
            rows = self._rows(np.arange(len(episodes))[own])
            predicted[rows] = forest(self._inputs(rows))
        scores = scores_of(-predicted, self._choices, np.full(len(episodes), len(totals) - 1))
        self._threshold = _threshold(scores, totals)
        dates = (scores > -self._threshold).argmax(axis=0)
        self.held_out: Array = totals[dates, np.arange(len(dates))]

    def rule(self) -> Rule:
        """The policy, with a forest that is fitted again on all the episodes."""
        forest, dates = self._forest(np.arange(len(self._episodes))), self._episodes.graph.horizon
        return rule_of_forest(forest, np.full(dates, self._threshold))

    def _hindsight(self) -> tuple[Array, Array]:
        """The gain in hindsight, with outliers capped, and the total reward of each stop."""
        stops, carry = self._episodes.rewards.max(axis=1), self._episodes.carry
        gains, totals, best = np.zeros(stops.shape), np.empty(stops.shape), stops[-1]
        for t in reversed(range(len(stops) - 1)):
            later = Carry(*(part[t] for part in carry)).of(best)
            best = np.where(self._choices[t], np.maximum(stops[t], later), later)
            gains[t] = best - stops[t]
        past = Carry.none(stops.shape[1])
        for t, own in enumerate(stops):
            totals[t], past = past.of(own), past.then(Carry(*(part[t] for part in carry)))
        gains[self._choices] = capped(gains[self._choices])
        return gains, totals

    def _rows(self, episodes: Array) -> tuple[Array, Array]:
        dates, places = np.nonzero(self._choices[:, episodes])
        return dates, episodes[places]

    def _inputs(self, rows: tuple[Array, Array]) -> Array:
        return np.vstack([self._episodes.inputs[rows[0], :, rows[1]].T, rows[0]])

    def _forest(self, episodes: Array) -> Forest:
        rows = self._rows(episodes)
        rows = rows if len(rows[0]) else self._rows(np.arange(len(self._episodes)))
        most = min(_ROWS, _ENTRIES // self._episodes.inputs.shape[1])
        kept = np.argsort(self._keys[rows])[:most]
        rows = rows[0][kept], rows[1][kept]
        return Forest.fitted(self._inputs(rows), self._gains[rows])


def _threshold(scores: Array, totals: Array) -> float:
    curve = curve_of([steps_of(scores, [totals])])
    predicted = -scores[np.isfinite(scores)]
    tried = np.linspace(predicted.min(), predicted.max(), _TRIED)
    earned = curve.sums[0][np.searchsorted(-curve.below, tried).clip(max=len(curve.below) - 1)]
    widths = np.maximum(_BLUR * np.abs(tried), 1e-300)
    weights = np.exp(-0.5 * np.minimum(np.abs(tried[:, None] - tried) / widths[:, None], 30) ** 2)
    return float(tried[np.argmax(weights @ earned / weights.sum(axis=1))])
