"""A rule that keeps a limit on a measure, and decides from observations alone.

The limit's Lagrange multiplier puts a penalty, the `fine`, on the measure. The best rule compares
the reward less that penalty with the continuation value. A stored policy cannot run the user's
measure, so that margin is fitted as a whole. One threshold on it is then set on fresh paths, to
earn as much as the limit allows.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from stopenv.core.budget.chunks import chunk_spans
from stopenv.core.budget.sizes import Sizes
from stopenv.expansion.fitted.continuation import Fit, ScaledFit
from stopenv.expansion.fitted.martingale import Martingale
from stopenv.expansion.fitted.rule import Rule, rule_for_every_date
from stopenv.longrun.cycles import Cycles
from stopenv.longrun.multipliers import out_of_reach
from stopenv.policies.training import Training
from stopenv.regression.least_squares import Regression
from stopenv.regression.passages import Steps, curve_of, scores_of, steps_of
from stopenv.runtime import progress, states
from stopenv.runtime.states import Array

# The threshold is tuned on this many times the scored paths, so that its noise is small beside the
# score's.
_MORE_PATHS = 6
_SURE = 1.96  # the safety margin under the limit, in standard errors of the measure
_NEAR = 0.2  # the quantile of the margins' sizes above which they are fitted on a log scale
_POOLED_ROWS = 32_768  # the most rows that a stationary rule is fitted on


def within_limit(
    training: Training, sizes: Sizes, own: Rule, martingale: Martingale | None
) -> Rule:
    """The best rule that keeps the limit. `own` is the rule fitted to the penalised problem."""
    process, prices = training.simulator, training.simulator.prices
    assert prices.limit is not None
    rules = [own] if not prices.fine else _candidates(training, sizes, martingale)
    n = training.within_budget(_MORE_PATHS * sizes.evaluation_paths, training.horizon)
    parts = [range(n)] if process.workload.episodes else chunk_spans(process, n, 0)
    seed, sampling = training.seed, training._sampling()  # a training cannot go to a worker

    def steps(rows: range) -> list[Steps]:
        cycles = Cycles.drawn(process, len(rows), sampling, seed.rng("threshold", rows.start))
        return [_steps(cycles, cycles.totals(prices)[0], _margins(rule, cycles)) for rule in rules]

    done = training.workers.parallel_stream(steps, parts, process)
    by_rule = zip(*progress.track(done, "Tuning the policy to the limit", len(parts)), strict=True)
    found = [_threshold(each, n, not prices.fine) for each in by_rule]
    best = max(range(len(rules)), key=lambda i: found[i][:2])
    is_kept, merit, threshold = found[best]
    if not is_kept:
        raise out_of_reach(process.name, prices.limit, -merit, n)
    return replace(rules[best], thresholds=rules[best].thresholds + threshold)


def _candidates(training: Training, sizes: Sizes, martingale: Martingale | None) -> list[Rule]:
    """Rules whose margins come from the pilot rule and from the expansion's fit.

    The expansion's are more accurate, but they mislead if the measure depends on hidden state.
    """
    process, rough, rng = training.simulator, training._rough, training.rng("margins")
    regression = Regression(sizes.hinges, sizes.iterations, rng, training.workers)
    dates, flat = range(training.horizon), replace(regression).fit(np.ones((1, 2)), np.zeros(2))
    unused = ScaledFit(flat, chosen=np.zeros(1, int))  # for a date with no choice

    def dated(fits: Mapping[int, Fit]) -> Rule:
        return Rule({t: fits.get(t, unused) for t in dates}, np.zeros(len(dates)), -np.inf)

    rules = []
    if rough:
        rules.append(dated({t: ScaledFit(fit, relative=True) for t, fit in rough.gains.items()}))
    if martingale is None:
        return rules
    n = training.affordable(sizes.paths // 2)
    path = process.path(n // (4 if rough else 1), rng)
    if rough:
        path = list(
            map(states.concatenate, zip(rough.met_states(process, n, rng), path, strict=True))
        )
    cycles, inputs, gains = Cycles.of(process, path), {}, {}
    for t, rows in reversed(list(enumerate(cycles.choices))):
        if rows.any():
            inputs[t] = np.ascontiguousarray(cycles.inputs[t][:, rows])
            later = martingale.features.continuation[t](inputs[t]).ravel()
            gains[t] = later - cycles.priced_stops(process.prices, process, t)[rows]
    if not process.is_endless:
        return [*rules, dated({t: _fitted(regression, inputs[t], gains[t]) for t in gains})]
    if not gains:
        return [rule_for_every_date(unused, len(dates))]
    ages = np.concatenate([np.full(len(gains[t]), t + 2) for t in gains])
    rows = np.argsort(rng.exponential(size=len(ages)) * ages)[:_POOLED_ROWS]
    pooled = np.hstack([*inputs.values()])[:, rows], np.concatenate([*gains.values()])[rows]
    return [rule_for_every_date(_fitted(regression, *pooled), len(dates))]


def _fitted(regression: Regression, inputs: Array, gains: Array) -> ScaledFit:
    """Fit the gains from continuing. Only their sign decides, so large ones get a log scale."""
    unit = float(np.quantile(np.abs(gains), _NEAR) or np.abs(gains).mean() or 1.0)
    model = regression.fit(np.ascontiguousarray(inputs), np.arcsinh(gains / unit))
    return ScaledFit(model, relative=True, unit=unit)


def _margins(rule: Rule, cycles: Cycles) -> Array:
    margins, choices = np.full(cycles.stops.shape, -np.inf), cycles.choices
    for t in np.flatnonzero(choices.any(axis=1)).tolist():
        x = cycles.inputs[t]
        own = x[0] - rule.continuation[t](x).ravel() + rule.thresholds[t]
        margins[t] = np.where(choices[t], own, -np.inf)
    return margins


def _steps(cycles: Cycles, earned: Array, margins: Array) -> Steps:
    """How the reward, the excess over the limit and its square change with the threshold."""
    last = cycles.stop_dates(margins - np.inf)
    level, excess = np.median(earned[last, np.arange(len(last))]), cycles.weights * cycles.excess
    amounts = level + cycles.weights * (earned - level), excess, excess**2
    return steps_of(scores_of(margins, cycles.choices, last), amounts)


def _threshold(parts: tuple[Steps, ...], n: int, is_slack: bool) -> tuple[bool, float, float]:
    """Whether the limit can be kept, the reward (or else minus the least excess), and the bonus.

    If the limit `is_slack` and the rule already keeps it, the bonus is 0.
    """
    above, below, sums = curve_of(parts)
    earned, excess, squares = sums / n
    error = np.sqrt(np.maximum(squares - excess**2, 0) / n)
    kept = excess + _SURE * error <= 1e-12 * np.sqrt(squares.max())
    kept = kept if kept.any() else excess <= 0
    if not kept.any():
        return False, float(-excess.min()), 0.0
    if is_slack and (own := kept & (above > 0) & (below <= 0)).any():
        return True, float(earned[own][0]), 0.0
    best = np.argmax(np.where(kept, earned, -np.inf))
    return True, float(earned[best]), float(-(above[best] + below[best]) / 2)
