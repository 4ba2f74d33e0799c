"""Estimates from two independent samples: the paths of the upper bound, and plain episodes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stopenv.runtime.estimates import Estimate, Tally, tally_for, total
from stopenv.runtime.states import Array


def tally_of(samples: Array, overlap: int = 1) -> Tally:
    tally = tally_for(overlap)
    tally.add(samples)
    return tally


@dataclass(frozen=True)
class _Figure:
    """The mean of one array over the paths, plus the mean of another over the episodes."""

    paths: Array
    episodes: Array

    def __sub__(self, other: "_Figure") -> "_Figure":
        return _Figure(self.paths - other.paths, self.episodes - other.episodes)

    @property
    def mean(self) -> float:
        return float(self.paths.mean() + self.episodes.mean())

    def estimate(self, unseen: float = 0.0, weight: float = 1.0) -> Estimate:
        """The allowance for an `unseen` event is split: this `weight` of it goes to the paths."""
        parts = (self.paths, weight), (self.episodes, 1 - weight)
        return total([tally_of(samples).estimate(share * unseen) for samples, share in parts])


@dataclass(frozen=True)
class Pooled:
    """Values and an upper bound that combine both samples.

    Each figure is linear in the samples, so a difference or a regret stays paired.
    """

    maxima: Array  # max_t (Z_t - M_t), on the paths
    values: dict[str, Array]  # each agent's Z - M, on the paths
    plain: dict[str, Array]  # each agent's Z, on the paths
    rewards: dict[str, Array]  # each agent's Z, on the episodes

    @cached_property
    def best(self) -> str:
        return max(self.values, key=lambda name: self._value(name).mean)

    def value(self, name: str, unseen: float) -> Estimate:
        return self._value(name).estimate(unseen, self.weights[name])

    @cached_property
    def plain_values(self) -> dict[str, Estimate]:
        return {
            name: tally_of(np.concatenate([own, self.rewards[name]])).estimate()
            for name, own in self.plain.items()
        }

    def difference(self, one: str, other: str, unseen: float) -> Estimate:
        weight = max(self.weights[one], self.weights[other])
        return (self._value(one) - self._value(other)).estimate(unseen, weight)

    def upper(self, unseen: float) -> Estimate:
        return total([self._upper.estimate(unseen), self._extrapolation])

    def regret(self, name: str) -> Estimate:
        return total([(self._upper - self._value(name)).estimate(), self._extrapolation])

    @cached_property
    def weights(self) -> dict[str, float]:
        """The weight of the paths in each agent's value, by the inverse of the variances."""
        return {name: self._weight(name) for name in self.values}

    def _weight(self, name: str) -> float:
        """The weight of the paths in one agent's value.

        Paths that missed a rare loss look better and steadier than they are, so they are charged
        with any variance that the episodes show and they do not. A path also never counts for less
        than an episode, or the paths that did meet such a loss would be played down.
        """
        paths, episodes = len(self.maxima), len(self.rewards[name])
        of_episodes, of_plain = self.rewards[name].var(), self.plain[name].var()
        left = self.values[name].var() + max(of_episodes - of_plain, 0.0)
        whole = max(of_episodes, of_plain)
        share = min(left / whole, 1.0) if whole else 1.0  # of the variance, after the control
        return float(paths / (paths + share * episodes))

    def _value(self, name: str) -> _Figure:
        weight = self.weights[name]
        return _Figure(weight * self.values[name], (1 - weight) * self.rewards[name])

    @cached_property
    def _upper(self) -> _Figure:
        """The upper bound, corrected by regression on the best agent's value (double sampling).

        Paths that were lucky for that agent were lucky for the bound too, and the episodes tell by
        how much. Without this, the noise of the paths would swamp a narrow gap.
        """
        own, value, slope = self.values[self.best], self._value(self.best), self._slope
        upper = _Figure(self.maxima + slope * (value.paths - own), slope * value.episodes)
        # Noise must not take the bound under what an agent earns.
        return _Figure(upper.paths + max(value.mean - upper.mean, 0.0), upper.episodes)

    @cached_property
    def _slope(self) -> float:
        (variance, covariance), _ = np.cov(self.values[self.best], self.maxima)
        return float(np.clip(covariance / variance, 0, 1)) if variance else 0.0

    @cached_property
    def _extrapolation(self) -> Estimate:
        """A widening of the bound's interval, for episodes whose rewards no path has reached.

        No path shows whether the regression holds out there, so the interval allows that those
        episodes should not have moved the bound at all.
        """
        seen, rewards = self.plain[self.best], self.rewards[self.best]
        pulls = self._slope * (1 - self.weights[self.best]) * (rewards - rewards.mean())
        below, above = (
            max(map(abs, tally_of(pulls * beyond).estimate().interval))
            for beyond in (rewards > seen.max(), rewards < seen.min())
        )
        return Estimate(0.0, 0.0, (below, above))
