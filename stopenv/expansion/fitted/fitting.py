"""The steps of a fit: a backward pass, its martingale, and a larger fit if the gap is wide."""

import math
from dataclasses import dataclass, replace

import numpy as np

from stopenv.core.budget.chunks import chunks
from stopenv.core.budget.deadline import NEVER, Deadline
from stopenv.core.budget.growth import growth_for, is_wide, slowdown
from stopenv.core.budget.sizes import FEWEST, Sizes
from stopenv.core.dual import worth_stopping
from stopenv.expansion.fitted import projection
from stopenv.expansion.fitted.backward import backward_pass
from stopenv.expansion.fitted.continuation import ScaledFit
from stopenv.expansion.fitted.growth import grown_features
from stopenv.expansion.fitted.limited import within_limit
from stopenv.expansion.fitted.martingale import (
    Martingale,
    SteadyFeatures,
    accumulated,
    value_weights,
)
from stopenv.expansion.fitted.net import NetFit
from stopenv.expansion.fitted.rule import Rule, policy_of
from stopenv.expansion.fitted.selection import (
    rule_from_episodes,
    with_more_episodes,
    with_more_paths,
)
from stopenv.expansion.fitted.stationary import stationary_rule
from stopenv.expansion.fitted.trial import Trial
from stopenv.policies.training import Training
from stopenv.regression.hinges import GROWN_DIRECTIONS
from stopenv.regression.inputs import input_names
from stopenv.runtime.estimates import Z_95
from stopenv.runtime.states import Array

DEPTH = 30  # the most terms that are projected; later ones make no measurable difference
# An evaluation has this many times the paths that check a fit's gap, and that compare two numbers
# of inner samples.
_CHECKED_SHARE, _COMPARED_SHARE = 8, 96
_FEWEST_COMPARED = 24  # paths; few are enough, since both sides of the comparison use the same ones
_ROUNDING = 1e-9  # a gap under this share of the residuals' size means that the fit is exact


@dataclass(frozen=True)
class Expansion:
    """A fitted policy, the martingale of its upper bound, and hints for scoring them."""

    rule: Rule
    martingale: Martingale | None  # None where a state has no inner samples
    noisy: bool = False  # whether scoring should take more inner samples on fewer paths
    slowdown: float = 1.0  # the factor by which growing the fit has slowed a step
    has_noisy_targets: bool = False  # as in `Sample`


def fit_expansion(
    training: Training,
    sizes: Sizes,
    depth: int | None = None,
    deadline: float | Deadline = math.inf,
) -> Expansion:
    """Fit the expansion to a problem, as the `expansion` agent does.

    It regresses the continuation value from the horizon back, which gives a policy and the
    martingale of an upper bound. If the problem's states cannot be continued, as in a log, it fits
    the policy to whole episodes.

    Parameters
    ----------
    training : Training
        The argument of the agent's `learn`.
    sizes : Sizes
        The sample sizes, from `sizes_for`. Change them with `dataclasses.replace`.
    depth : int, optional
        The most terms of the series that refine the martingale, by default 30. The number used is
        chosen on held-out paths.
    deadline : float, default inf
        A time on the clock of `time.monotonic`. If it passes, optional refinements are skipped, and
        a backward pass that is under way is abandoned with an exception.

    Returns
    -------
    Expansion
        A record whose `rule` is the policy, as a `Rule`. Its other fields are internal.

    Raises
    ------
    StopEnvError
        If the training paths would not fit in memory, if the problem gives too many inputs or
        values that are not finite, or if no policy keeps the problem's limit on a measure.

    Examples
    --------
    >>> from stopenv.toolkit import fit_expansion, simulator_of, sizes_for
    >>> class Fitted(stopenv.Agent):
    ...     def learn(self, training):
    ...         self.rule = fit_expansion(training, sizes_for(training)).rule
    ...
    ...     def stops(self, t, observations):
    ...         return self.rule.margins(simulator_of(self), t, observations) > 0
    >>> coin = stopenv.MarkovChain([[0.5, 0.5], [0.5, 0.5]], rewards=[0.0, 1.0], horizon=2)
    >>> sorted(Fitted().fit(coin, effort="low").rule.continuation)
    [0, 1]
    """
    end = deadline if isinstance(deadline, Deadline) else Deadline(deadline)
    if training.simulator.prices.limit:
        # The rule does not see the limit's penalty, so its gap cannot judge a larger fit.
        expansion = fitted(training, replace(sizes, growth=0.0), depth or DEPTH, end)
        rule = within_limit(training, sizes, expansion.rule, expansion.martingale)
        return replace(expansion, rule=rule)
    hides_a_cause, rare = _hides_a_cause(training), training._sampling().has_rare_events
    own = with_more_paths(training, sizes) if hides_a_cause and rare else sizes
    expansion = fitted(training, own, depth or DEPTH, end)
    if (
        expansion.has_noisy_targets or hides_a_cause
    ) and not rare:  # plain episodes would not meet a rare event
        rule = with_more_episodes(training, sizes, expansion.rule, end)
        expansion = replace(expansion, rule=rule)
    training._expansions[_key(training, sizes, depth or DEPTH)] = expansion
    return expansion


def _hides_a_cause(training: Training) -> bool:
    return training.simulator.continues and not training.simulator.hides_nothing


def fitted_once(training: Training, sizes: Sizes) -> Expansion:
    """`fit_expansion`, reusing the result if an agent has already made this very fit."""
    return training._expansions.get(_key(training, sizes, DEPTH)) or fit_expansion(training, sizes)


def _key(training: Training, sizes: Sizes, depth: int) -> tuple[object, ...]:
    return sizes, depth, training.seed, training.simulator.observation_size


def fitted(training: Training, sizes: Sizes, depth: int, deadline: Deadline = NEVER) -> Expansion:
    """The fit by itself. Unlike `fit_expansion`, it is not cached and not refined on episodes."""
    if not training.simulator.continues:
        return Expansion(rule_from_episodes(training, sizes, deadline), None)
    sampling = training._sampling()
    if training.simulator.is_endless:
        rule = stationary_rule(training, sizes, deadline)
        steady = SteadyFeatures(training.simulator, dict(rule.continuation), sampling)
        return _with_noise_judged(training, sizes, Expansion(rule, Martingale(steady)))
    sample = backward_pass(training, sizes, sampling, deadline)
    if not training.simulator.graph.is_one_stop:  # the series and the growth are for one stop
        return _with_noise_judged(
            training, sizes, Expansion(sample.rule, Martingale(sample.features))
        )
    hides_a_cause = _hides_a_cause(training)
    floor = -np.inf if hides_a_cause else min(float(sample.rewards[-1].min()), sample.rule.floor)
    rewards = worth_stopping(sample.rewards, floor)
    # The series is fitted on unweighted paths, which say nothing of a rare event.
    depth, hides_a_cause = (1, False) if sampling.has_rare_events else (depth, hides_a_cause)
    weights = projection.best_weights(
        rewards, sample.increments, sample.stops, depth, hides_a_cause
    )
    first = Expansion(
        sample.rule,
        Martingale(sample.features, weights, floor),
        has_noisy_targets=sample.has_noisy_targets,
    )
    # Where values span many magnitudes, a larger fit can err hugely on paths that no check meets.
    if not sizes.growth or not sample.residual or sampling.drifts:
        return first
    along, (dates, earned) = accumulated(weights, sample.increments), sample.stops
    values, scale = earned - along[dates, np.arange(len(dates))], float(earned.std())
    gap, residual = float(np.mean(np.max(rewards - along, axis=0) - values)), sample.residual
    del sample, rewards, along  # a larger fit needs their memory
    if sampling.has_rare_events:  # only fresh, weighted paths can tell the gap
        return _grown(training, sizes, first, 0.0, deadline)
    is_exact = gap <= _ROUNDING * math.sqrt(residual)
    if is_exact or not is_wide(gap, float(values.std()), scale, sizes):
        return first
    return _with_noise_judged(training, sizes, _grown(training, sizes, first, scale, deadline))


def _grown(
    training: Training,
    sizes: Sizes,
    first: Expansion,
    reward_deviation: float,
    deadline: Deadline,
) -> Expansion:
    """A larger fit, if the `first` has a wide gap on fresh paths and the larger one does better."""
    process, martingale = training.simulator, first.martingale
    assert martingale is not None
    inputs = len(input_names(process))
    if not (growth := growth_for(process, sizes, inputs, GROWN_DIRECTIONS)):
        return first
    gap, deviation = _fresh_gap(training, sizes, first)  # the gap on training paths is too low
    if not is_wide(gap, deviation, reward_deviation, sizes):
        return first
    features = grown_features(training, sizes, growth, martingale.features, deadline)
    if features is None:
        return first
    own = value_weights(training.horizon + 1, features.count)
    fits = (fit.fit if isinstance(fit, NetFit) else fit for fit in features.continuation.values())
    models = [fit.model for fit in fits if isinstance(fit, ScaledFit)]
    grown = Expansion(
        Rule(features.continuation, np.zeros(training.horizon), first.rule.floor),
        Martingale(features, own, martingale.floor),
        slowdown=slowdown(process, float(np.mean([len(m.heights) for m in models])), inputs),
    )
    return grown if _fresh_gap(training, sizes, grown)[0] < gap else first


def _with_noise_judged(training: Training, sizes: Sizes, expansion: Expansion) -> Expansion:
    """Set `noisy` if more inner samples, on fewer paths, give a narrower interval in a trial."""
    plans = [sizes.scoring(expansion.slowdown, noisy) for noisy in (False, True)]
    if plans[0] == plans[1]:
        return expansion
    n, widths = max(plans[0][0] // _COMPARED_SHARE, _FEWEST_COMPARED), []
    for paths, inner in plans:
        gap, deviation = _fresh_gap(training, sizes, expansion, (n, inner))
        widths.append(gap + 2 * Z_95 * deviation / math.sqrt(paths))
    return replace(expansion, noisy=widths[1] < widths[0])


def _fresh_gap(
    training: Training, sizes: Sizes, expansion: Expansion, sample: tuple[int, int] | None = None
) -> tuple[float, float]:
    """The gap on fresh paths, and the standard deviation of the policy's `Z - M` on them.

    `sample` is the number of paths and the number of inner samples.
    """
    n, inner = sample or (
        max(sizes.evaluation_paths // _CHECKED_SHARE, FEWEST),
        sizes.evaluation_inner // 2,
    )
    process, seed, martingale = training.simulator, training.seed, expansion.martingale
    assert martingale is not None

    def gaps(rows: slice) -> Array:
        rng, sampling = seed.rng("validation", rows.start), martingale.features.sampling
        trial = Trial.drawn(process, range(rows.start, rows.stop), sampling, rng)
        measured = trial.measure(martingale, inner, rng)
        played = trial.play(
            policy_of(expansion.rule, process, trial.size).step, seed.child(rows.start)
        )
        earned = played.values(measured.increments)
        assert measured.maxima is not None
        return np.array([measured.maxima[len(measured.maxima) // 2] - earned, earned])

    parts = chunks(process, n, inner, 1_024, 2)
    with martingale.features.sampling.guard():
        gap, earned = np.hstack(training.workers.parallel_map(gaps, parts, process))
    return float(gap.mean()), float(earned.std())
