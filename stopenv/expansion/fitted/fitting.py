"""The fitted expansion: a backward pass, its martingale, and a larger fit if the gap asks."""

import math
from dataclasses import dataclass, replace

import numpy as np

from stopenv.core.budget.chunks import chunks
from stopenv.core.budget.deadline import NEVER, Deadline
from stopenv.core.budget.effort import Sizes
from stopenv.core.dual import worth_stopping
from stopenv.expansion.fitted import projection
from stopenv.expansion.fitted.backward import backward_pass
from stopenv.expansion.fitted.diagnosis import Diagnosis, leads
from stopenv.expansion.fitted.growth import Growth, slowdown
from stopenv.expansion.fitted.martingale import VALUE, Martingale, accumulated
from stopenv.expansion.fitted.rule import Rule, policy_of
from stopenv.expansion.fitted.selection import (
    rule_from_episodes,
    with_more_episodes,
    with_more_paths,
)
from stopenv.expansion.fitted.trial import Trial
from stopenv.policies.training import Training
from stopenv.runtime.estimates import Z_95
from stopenv.runtime.states import Array

DEPTH = 30
_FEWEST_SCORED = 1_000
_MOST_SHIFT = 4  # the factor by which paths are traded for inner samples


@dataclass(frozen=True)
class Expansion:
    rule: Rule
    martingale: Martingale | None  # None where a state has no inner samples
    noisy: bool = False  # whether an evaluation's inner samples would widen the gap much
    slowdown: float = 1.0  # of a step, by the growth of the fit
    is_rough: bool = False  # whether its targets were very noisy

    def evaluation(self, sizes: Sizes) -> tuple[int, int]:
        """The paths and inner samples that make best use of the time that `sizes` plan for."""
        fewest = min(sizes.evaluation_paths, _FEWEST_SCORED)
        paths = max(sizes.evaluation_paths / self.slowdown, fewest)
        shift = min(int(paths // fewest), _MOST_SHIFT) if self.noisy else 1
        return round(paths / shift), sizes.evaluation_inner * shift


def fit_expansion(
    training: Training, sizes: Sizes, depth: int | None = None, deadline: float = math.inf
) -> Expansion:
    """Policy A', and a martingale of at most `depth` terms. `deadline` is a monotonic time."""
    informed, rare = (
        _hides_a_cause(training),
        training._sampling().has_rare_events,
    )
    own = with_more_paths(training, sizes) if informed and rare else sizes
    expansion = fitted(training, own, depth or DEPTH, Deadline(deadline))
    if (expansion.is_rough or informed) and not rare:  # plain episodes would not meet a rare event
        rule = with_more_episodes(training, sizes, expansion.rule, Deadline(deadline))
        expansion = replace(expansion, rule=rule)
    training._expansions[_key(training, sizes, depth or DEPTH)] = expansion
    return expansion


def _hides_a_cause(training: Training) -> bool:
    return training.simulator.continues and not training.simulator.hides_nothing


def fitted_once(training: Training, sizes: Sizes) -> Expansion:
    """The same, but an agent's fit will do if it was this very one."""
    return training._expansions.get(_key(training, sizes, DEPTH)) or fit_expansion(training, sizes)


def _key(training: Training, sizes: Sizes, depth: int) -> tuple[object, ...]:
    return sizes, depth, training.seed, training.simulator.observation_size


def fitted(training: Training, sizes: Sizes, depth: int, deadline: Deadline = NEVER) -> Expansion:
    """A fit that the harness does not share."""
    if not training.simulator.continues:
        return Expansion(rule_from_episodes(training, sizes, deadline), None)
    sampling = training._sampling()
    sample = backward_pass(training, sizes, sampling, deadline)
    informed = _hides_a_cause(training)
    if not training.simulator.graph.is_one_stop:  # the series and the growth are for one stop
        first = Expansion(sample.rule, Martingale(sample.features))
        return replace(first, noisy=_wants_continuations(training, sizes, first))
    floor = -np.inf if informed else min(float(sample.rewards[-1].min()), sample.rule.floor)
    rewards = worth_stopping(sample.rewards, floor)
    # The series is fitted on unweighted paths, which say nothing of the tails.
    depth, informed = (1, False) if sampling.has_rare_events else (depth, informed)
    weights = projection.best_weights(rewards, sample.increments, sample.stops, depth, informed)
    martingale = Martingale(sample.features, weights, floor)
    first = Expansion(sample.rule, martingale, is_rough=sample.is_rough)
    # Where values span many magnitudes, a larger fit can err hugely on paths that no check meets.
    if not sizes.growth or not sample.residual or sampling.drifts:
        return first
    band = 3 * math.sqrt(sample.residual)
    if sampling.has_rare_events:  # only fresh, weighted paths can tell the gap
        del sample, rewards
        if not (growth := Growth.within(training, sizes, noisy=False)):
            return first
        gap, deviation = _fresh_gap(training, sizes, first)
        wide = leads(gap, deviation, sizes)
        return _grown(training, sizes, first, gap, growth, band, deadline) if wide else first
    along, (dates, earned) = accumulated(weights, sample.increments), sample.stops
    values = earned - along[dates, np.arange(len(dates))]
    gap = float(np.mean(np.max(rewards - along, axis=0) - values))
    diagnosis = Diagnosis(gap, float(values.std()), float(earned.std()), sample.residual)
    if not diagnosis.is_wide(sizes):
        return first
    del sample, rewards, along  # the larger fit needs their memory
    too_small, noisy, noisy_targets = diagnosis.causes(training, martingale.features, sizes)
    best = first = replace(first, noisy=noisy)
    if growth := Growth.within(training, sizes, noisy_targets):
        gap, _ = _fresh_gap(training, sizes, first)  # a fit on few paths flatters itself on them
        if too_small or diagnosis.is_large(gap):
            best = _grown(training, sizes, first, gap, growth, band, deadline)
    # The diagnosis takes the fit's error as a difference, which is rough where noise leads.
    return replace(best, noisy=noisy or _wants_continuations(training, sizes, best))


def _grown(
    training: Training,
    sizes: Sizes,
    first: Expansion,
    gap: float,
    growth: Growth,
    band: float,
    deadline: Deadline,
) -> Expansion:
    """A larger fit, if it does better than the `first` one's `gap`."""
    martingale = first.martingale
    assert martingale is not None
    features = growth.fit(training, martingale.features, band, sizes.hinges, deadline)
    if features is None:
        return first
    own = np.zeros((training.horizon + 1, features.count))
    own[:, VALUE] = 1
    grown = Expansion(
        Rule(features.continuation, np.zeros(training.horizon), first.rule.floor),
        Martingale(features, own, martingale.floor),
        first.noisy,
        slowdown(features),
    )
    return grown if _fresh_gap(training, sizes, grown)[0] < gap else first


def _wants_continuations(training: Training, sizes: Sizes, expansion: Expansion) -> bool:
    """Whether more of them, on fewer paths, would give a narrower interval."""
    plans = [replace(expansion, noisy=noisy).evaluation(sizes) for noisy in (False, True)]
    if plans[0] == plans[1]:
        return False
    widths = []
    for paths, inner in plans:
        gap, deviation = _fresh_gap(training, sizes, expansion, (max(plans[0][0] // 96, 24), inner))
        widths.append(gap + 2 * Z_95 * deviation / math.sqrt(paths))
    return widths[1] < widths[0]


def _fresh_gap(
    training: Training, sizes: Sizes, expansion: Expansion, sample: tuple[int, int] | None = None
) -> tuple[float, float]:
    """With the deviation of the policy's `Z - M`, on a `sample` of new paths and inner samples."""
    n, inner = sample or (max(sizes.evaluation_paths // 8, 40), sizes.evaluation_inner // 2)
    process, seed, martingale = training.simulator, training.seed, expansion.martingale
    assert martingale is not None

    def gaps(rows: slice) -> Array:
        rng, sampling = seed.rng("validation", rows.start), martingale.features.sampling
        trial = Trial.drawn(process, range(rows.start, rows.stop), sampling, rng)
        measured = trial.measure(martingale, inner, rng)
        played = trial.play(policy_of(expansion.rule, process, trial.size).step)
        earned = played.values(measured.increments)
        return np.array([measured.maxima - earned, earned])

    parts = chunks(process, n, inner, 1_024, 2)
    with martingale.features.sampling.guard():
        gap, earned = np.hstack(training.workers.parallel_map(gaps, parts, process))
    return float(gap.mean()), float(earned.std())
