"""`expand`: the paper's series by the exact, the nested or the fitted method."""

import math
from collections.abc import Iterable
from dataclasses import replace
from itertools import islice
from typing import Literal

import numpy as np

from stopenv.core.budget import effort as efforts
from stopenv.core.budget.approval import checked_budget
from stopenv.core.budget.chunks import chunk_spans
from stopenv.core.budget.effort import Effort
from stopenv.core.budget.terms import Terms
from stopenv.environments.making import EnvLike
from stopenv.errors import StopEnvError, unknown
from stopenv.expansion.exact.induction import optimum
from stopenv.expansion.exact.tree import Tree
from stopenv.expansion.fitted import projection
from stopenv.expansion.fitted.backward import backward_pass
from stopenv.expansion.fitted.martingale import VALUE, accumulated
from stopenv.expansion.nested import recursion, schedule
from stopenv.expansion.nested.guarantee import Guarantee, to_unit
from stopenv.expansion.nested.recursion import approve
from stopenv.harness.bracket import TERM_INNER
from stopenv.harness.chunks import Chunk
from stopenv.harness.experiment import Experiment
from stopenv.harness.results.series import Series
from stopenv.problems.totals import in_totals, totalled
from stopenv.runtime import limits, progress
from stopenv.runtime.estimates import Estimate, Tally, total
from stopenv.runtime.states import Array
from stopenv.runtime.workers import Workers
from stopenv.sampling.importance.plan import SamplingPlan
from stopenv.sampling.importance.setbacks import with_fallbacks

_DEFAULT_DEPTHS = {"exact": 10, "nested": 2, "fitted": 10}  # nesting is exponential in depth
_LEVEL_PATHS = 40  # the paths from which a typical best reward is estimated
_NESTED_SHARE = 0.4  # the share of the effort's time to plan for, since nested calls cost more
_STARTS = ("zero", "fitted")
_FEWEST_NESTED_PATHS = 100  # enough for a standard error
_NESTED_CHUNKS = 8  # the paths are split into at least this many chunks, for the workers to share
_FITTED_NOTE = (
    "Regression stands in for the paper's conditional expectations, so these sums may lie on "
    "either side of its E_k, by more than their standard errors. To estimate E_k itself, use the "
    "nested method."
)


def expand(
    env: EnvLike,
    depth: int | None = None,
    method: Literal["exact", "nested", "fitted"] = "fitted",
    *,
    seed: int = 0,
    effort: Effort = "medium",
    jobs: int | None = None,
    paths: int | None = None,
    inner: int | None = None,
    guarantee: Guarantee | None = None,
    budget: int | None = None,
    count_only: bool = False,
    start: Literal["zero", "fitted"] = "zero",
) -> Series:
    """Compute the terms and partial sums of Chen and Goldberg's series for the optimal value.

    The partial sums `E_k = L_1 + ... + L_k` are upper bounds that fall to the optimal value. Use
    this function to study the series. For a policy and a tight bracket, use `solve`.

    Parameters
    ----------
    env : str, Path, class, Problem or gymnasium.Env
        The problem, as for `solve`. It must have one stop, a horizon and no hidden state, and
        cannot be a log or a renewal.
    depth : int, optional
        The number of terms, from 1 to 10,000. The default is 10, or 2 for the nested method, whose
        cost grows exponentially with the depth.
    method : {"exact", "nested", "fitted"}, default "fitted"
        How to compute the conditional expectations. `"exact"` sums over every history, and needs a
        problem that lists its transitions. `"nested"` is the paper's Algorithm A, by nested
        simulation. `"fitted"` uses regression, and its number of simulator calls does not grow with
        the depth.
    seed : int, default 0
        The seed of all random draws, 0 or more. The results do not depend on `jobs`.
    effort : {"low", "medium", "high"}, default "medium"
        How much work to spend. It sets the sample sizes for training and for evaluation.
    jobs : int, optional
        The number of cores to use. By default, or with -1, all available cores are used.
    paths : int, optional
        The number of evaluation paths, from 2 to 1 billion. By default the effort sets it.
    inner : int, optional
        The number of inner samples of each state, from 1 to 65,536. By default the effort sets it.
        For the nested method from a fitted start, it applies to the terms after the first, and
        defaults to 8.
    guarantee : Guarantee, optional
        Use the depth and the sample sizes with which the paper proves this accuracy. They are
        enormous, so try `count_only` first. It needs the nested method and `start="zero"`, and
        cannot be combined with `depth`, `paths` or `inner`.
    budget : int, optional
        The most simulator calls that the nested method may make, or from a fitted start, that each
        term after the first may make. A call advances one path by one date. The default is about
        ten minutes of one core.
    count_only : bool, default False
        Count the simulator calls of the nested method without making them. The result then has
        `calls` but no terms. It needs `start="zero"`.
    start : {"zero", "fitted"}, default "zero"
        With `"zero"`, expand the rewards `Z`, as the paper does. With `"fitted"`, expand `Z - M`,
        where `M` is the martingale that `solve` fits. Both series have the same limit, but the
        second starts much closer to it.

    Returns
    -------
    Series
        The `terms` and `partial_sums` with their standard errors, and for the exact method the
        `optimum`.

    Raises
    ------
    StopEnvError
        If an argument is invalid, the problem does not suit the series or the method, the exact
        tree would have over 20 million nodes, or a nested run would exceed `budget`.

    Warns
    -----
    StopEnvWarning
        If the paper's proof does not cover a `guarantee`, as when the moments had to be estimated.

    Examples
    --------
    >>> series = stopenv.expand("HardInstance-v0", depth=4, method="exact")
    >>> [round(total.mean, 3) for total in series.partial_sums]
    [0.96, 0.928, 0.902, 0.882]
    >>> round(series.optimum, 3)
    0.8
    """
    if not isinstance(method, str) or method not in _DEFAULT_DEPTHS:
        raise unknown("method", method, _DEFAULT_DEPTHS)
    if not isinstance(start, str) or start not in _STARTS:
        raise unknown("start", start, _STARTS)
    if start == "fitted" and (guarantee or count_only):
        raise StopEnvError(
            "A guarantee and a count need start='zero', because from a fitted start the range of "
            "the rewards and the number of calls depend on the fit."
        )
    if method != "nested" and (guarantee or count_only or budget is not None):
        raise StopEnvError(
            "A guarantee, a budget and a count apply only to the nested method. Set "
            "method='nested', or leave them out."
        )
    if guarantee and (depth, paths, inner) != (None, None, None):
        raise StopEnvError(
            "A guarantee sets the depth and the sample sizes. Leave out depth, paths and inner."
        )
    if budget is not None and not count_only:  # from a fitted start it is first used after the fit
        checked_budget(budget)
    depth = limits.whole(
        "depth", _DEFAULT_DEPTHS[method] if depth is None else depth, 1, limits.DEPTH
    )
    inner = None if inner is None else limits.whole("inner", inner, 1, limits.INNER)

    def attempt(workers: Workers) -> Series:
        experiment = Experiment(env, seed, effort, paths, workers)
        experiment.plain.require_series("The expansion's series")
        experiment.plain.require_look_ahead("The expansion's series")
        blank = Series(experiment.name, method, depth, [], [], 0, start=start)
        blank = replace(blank, _upper_only_for=experiment.plain.upper_only_for)
        if method == "exact":
            series = _exact(experiment, blank)
        elif method == "fitted":
            blank = replace(blank, notes=[_FITTED_NOTE])
            series = _fitted(experiment, blank, inner or experiment.sizes.evaluation_inner)
        elif start == "fitted":
            series = _from_the_fit(
                experiment, replace(blank, paths=paths, inner=inner or TERM_INNER), budget
            )
        elif guarantee:
            series = _guaranteed(experiment, blank, guarantee, budget, count_only)
        else:
            series = _nested(
                experiment, replace(blank, paths=paths, inner=inner), budget, count_only
            )
        return replace(series, notes=[*series.notes, *experiment.clock_notes()])

    return with_fallbacks(attempt, jobs)


def _exact(experiment: Experiment, blank: Series) -> Series:
    """The exact series. Here and below, `blank` is the result with only its settings filled in."""
    tree = Tree(experiment.plain.problem)
    if blank.start == "fitted":
        martingale = experiment.martingale()
        assert martingale is not None and martingale.weights is not None
        values = [martingale.features.at(t, tree.states(t)) for t in range(len(tree.rewards))]
        tree = tree.less_martingale_of(
            [w @ v for w, v in zip(martingale.weights, values, strict=True)]
        )
    terms = tree.terms(blank.depth)
    return replace(
        blank,
        terms=[Estimate(term, 0.0) for term in terms.tolist()],
        partial_sums=[Estimate(so_far, 0.0) for so_far in np.cumsum(terms).tolist()],
        optimum=optimum(experiment.plain.problem),
    )


def _nested(experiment: Experiment, blank: Series, budget: int | None, count_only: bool) -> Series:
    """Algorithm A with plain means, at sample sizes that the effort can afford."""
    process, depth = in_totals(experiment.plain), blank.depth
    seconds = efforts.allowance(experiment.effort)
    wanted = min(_NESTED_SHARE * seconds / efforts.step_seconds(process), budget or math.inf)
    affordable = _NESTED_SHARE * efforts.affordable_steps(process, seconds, wanted)
    affordable = min(affordable, budget or affordable)
    usual = experiment.sizes.evaluation_paths
    nested = recursion.affordable(process, depth, affordable, blank.paths or usual // 8)
    nested = replace(nested, inner=blank.inner or nested.inner)
    per_path = nested.calls_per_path(depth)
    paths = blank.paths or min(
        max(int(affordable) // max(per_path, 1), _FEWEST_NESTED_PATHS), 2 * usual
    )
    blank = replace(blank, calls=paths * per_path, paths=paths, inner=nested.inner)
    sampling, level = _sampling_and_level(experiment)
    if count_only:
        return blank
    approve(process, blank.calls, budget, depth)
    nested = replace(nested, sampler=sampling.sampler)
    size = min(recursion.chunk_paths(nested, depth), -(-paths // _NESTED_CHUNKS))

    def sums(start: int) -> Array:
        rng = experiment.seed.rng("evaluation", "nested", start)
        n = min(size, paths - start)
        if not sampling.has_rare_events:
            return np.cumsum(nested.along_fresh_paths(depth, n, rng)[2], axis=0)
        path, weights = sampling.draw(experiment.plain, n, rng)[:2]
        maxima = nested.along(enumerate(totalled(experiment.plain, path)), depth, n, rng)[2]
        return level + weights[-1] * (np.cumsum(maxima, axis=0) - level)

    starts = range(0, paths, size)
    with sampling.guard():
        return _averaged(blank, experiment.workers.stream(sums, starts), len(starts))


def _from_the_fit(experiment: Experiment, blank: Series, budget: int | None) -> Series:
    """The nested series of `Z - M`, whose first term is the upper bound of `solve`."""
    evaluator = experiment.bracket(experiment.planned)
    evaluator.run(evaluator.planned_paths)
    evaluator.term_inner = blank.inner or TERM_INNER
    Terms(evaluator).up_to(blank.depth, blank.paths, budget)
    terms = [term.value for term in evaluator.series()]
    return replace(
        blank,
        terms=terms,
        partial_sums=[total(terms[: k + 1]) for k in range(len(terms))],
        calls=sum(term.calls for term in evaluator.series()),
        paths=evaluator.paths,
    )


def _guaranteed(
    experiment: Experiment,
    blank: Series,
    guarantee: Guarantee,
    budget: int | None,
    count_only: bool,
) -> Series:
    """Algorithm A with the paper's own depth, sample sizes and medians."""
    unit = to_unit(experiment.plain, guarantee, experiment.seed)
    calls = unit.count.a(unit.epsilon, unit.delta)
    blank = replace(blank, depth=schedule.depth_of_a(unit.epsilon), calls=calls)
    if count_only:
        return blank
    approve(experiment.plain, calls, budget, blank.depth)
    trials = unit.span * schedule.algorithm_a(
        unit.process,
        unit.epsilon,
        unit.delta,
        experiment.seed.child("evaluation"),
        experiment.workers,
    )
    trials[0] += unit.offset
    medians = np.median(trials, axis=1)
    variances = np.pi / 2 * trials.var(axis=1, ddof=1) / trials.shape[1]  # of a median of normals
    return replace(
        blank,
        terms=list(map(Estimate, medians.tolist(), np.sqrt(variances).tolist())),
        partial_sums=list(
            map(Estimate, np.cumsum(medians).tolist(), np.sqrt(np.cumsum(variances)).tolist())
        ),
    )


def _fitted(experiment: Experiment, blank: Series, inner: int) -> Series:
    """The series fitted on training paths and measured on fresh ones."""
    training, process, paths = (
        experiment.trainings.new(),
        experiment.plain,
        experiment.sizes.evaluation_paths,
    )
    sampling, level = _sampling_and_level(experiment)
    sample = backward_pass(
        training,
        experiment.sizes,
        sampling if sampling.has_rare_events else SamplingPlan(sampling.sampler),
    )
    first = np.zeros(sample.increments.shape[:2])
    first[:, VALUE] = blank.start == "fitted"
    series = projection.terms(sample.rewards, sample.increments, first)
    weights = list(progress.track(islice(series, blank.depth), "Fitting terms", blank.depth))

    def sums(rows: range) -> Array:
        chunk = Chunk.drawn(training.simulator, experiment.seed, rows, sampling)
        rewards, discounts = chunk.trial.totals(), chunk.trial.discounts
        increments = sample.features.increments(chunk.trial.path, inner, chunk.seed.rng("inner"))[0]
        increments *= 1.0 if discounts is None else discounts[:, None]
        found = np.array([np.max(rewards - accumulated(w, increments), axis=0) for w in weights])
        ratios = chunk.trial.weights
        return found if ratios is None else level + ratios[-1] * (found - level)

    spans = chunk_spans(process, paths, inner)
    with sampling.guard():
        result = _averaged(blank, experiment.workers.stream(sums, spans), len(spans))
    return replace(result, calls=training.simulator.steps, paths=paths, inner=inner)


def _sampling_and_level(experiment: Experiment) -> tuple[SamplingPlan, float]:
    """The sampling plan, and a typical best reward, or 0 without importance sampling.

    Weighted paths are measured from that level, or the weights would add noise.
    """
    sampling, process = experiment.trainings.sampling(), in_totals(experiment.plain)
    if not sampling.proposal:
        return sampling, 0.0
    path = process.path(_LEVEL_PATHS, experiment.seed.rng("level"))
    return sampling, float(np.median(np.max([process.available(*s) for s in enumerate(path)], 0)))


def _averaged(blank: Series, chunks: Iterable[Array], count: int) -> Series:
    """The series averaged over `chunks`, which hold each path's partial sums, shape (depth, n)."""
    terms, totals = ([Tally() for _ in range(blank.depth)] for _ in range(2))
    for sums in progress.track(chunks, "Expanding", count):
        for k, term in enumerate(np.diff(sums, axis=0, prepend=0.0)):
            terms[k].add(term)
            totals[k].add(sums[k])
    return replace(
        blank,
        terms=[tally.estimate() for tally in terms],
        partial_sums=[tally.estimate() for tally in totals],
    )
