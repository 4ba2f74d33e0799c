"""Model selection for a rule fitted to whole episodes, by what it earns on held-out ones."""

import math
import warnings
from dataclasses import replace
from itertools import product

import numpy as np

from stopenv.core.budget.deadline import NEVER, Deadline
from stopenv.core.budget.effort import path_costs
from stopenv.core.budget.sizes import FEWEST, FEWEST_IN_HASTE, Sizes
from stopenv.core.graph import Carry
from stopenv.errors import StopEnvWarning
from stopenv.expansion.fitted.boosted import FEWEST_ROWS, Boosted, Fold
from stopenv.expansion.fitted.episodes import Episodes, ModelSize
from stopenv.expansion.fitted.rule import Rule
from stopenv.policies.training import Training
from stopenv.regression.inputs import earnings_input, leading_inputs, observed_inputs
from stopenv.regression.trees import UnreadableTrees
from stopenv.runtime import progress
from stopenv.runtime.states import Array
from stopenv.runtime.workers import Workers, spans

# The episodes times dates that are cross-validated, at each effort.
_TRIAL_ROWS = (80_000, 320_000, 1_500_000)
_FEW_ROWS = 20_000  # up to this many there are four folds, and above it two
# Between these numbers of episodes, both one model for all dates and a model for each date are
# tried.
_FEW_EPISODES, _MANY_EPISODES = 800, 4_000
_MORE_EPISODES = 8  # plain episodes for each training path; they are cheap, with no inner samples
_SAMPLING_SHARE = 0.55  # the share of the time to a deadline that goes to sampling, not regression
# The trees' threshold is tuned on these folds, so each should learn from most episodes.
_BOOSTED_FOLDS = 4
_RELEVANT = 4  # the number of inputs of the smaller models
_EVIDENCE = 0.5  # the standard errors by which a larger model must lead
_BOOSTED_EVIDENCE = 1.5  # the same for the trees, whose threshold was tuned on the same episodes


def _has_room(training: Training, sizes: Sizes) -> bool:
    return sizes.paths <= _MANY_EPISODES and not sizes.is_fixed and training.steps is None


def with_more_paths(training: Training, sizes: Sizes) -> Sizes:
    """`sizes` with more training paths, for the steps that `with_more_episodes` would take."""
    more = _MORE_EPISODES * sizes.paths // (sizes.inner + 2)
    return replace(sizes, paths=sizes.paths + more) if _has_room(training, sizes) else sizes


def with_more_episodes(training: Training, sizes: Sizes, rule: Rule, deadline: Deadline) -> Rule:
    """The better of `rule`, whose targets were noisy, and a rule fitted to many plain episodes.

    A few inner samples cannot average away a sudden end, and they share their path's hidden cause.
    Plain episodes are far cheaper, and one model can serve all their dates.
    """
    if not _has_room(training, sizes):
        return rule
    paths = training.affordable(_MORE_EPISODES * sizes.paths)
    if paths < 2 * sizes.paths or not training.horizon or deadline.has_passed():
        return rule
    return rule_from_episodes(training, replace(sizes, paths=paths), deadline, rule)


def rule_from_episodes(
    training: Training, sizes: Sizes, deadline: Deadline = NEVER, rival: Rule | None = None
) -> Rule:
    """Choose a model by cross-validation and fit it, or return the `rival` if that earns more.

    After the `deadline`, only the smallest models are tried.
    """
    process = training.simulator
    observations, running, *carry = _sample(training, sizes.paths, deadline)
    running &= process.running(observations, running)
    inputs = np.array([observed_inputs(process, *step) for step in enumerate(observations)])
    rewards = np.array([process.graph.rewards_in(*step) for step in enumerate(observations)])
    paid = earnings_input(process)
    paid = paid if paid and np.ptp(inputs[:, paid], axis=1).any() else None
    episodes = Episodes(process.graph, inputs, rewards, running, Carry(*carry), paid)
    del observations
    size = ModelSize(sizes.hinges, tuple(range(inputs.shape[1])))
    if training.horizon and not sizes.is_fixed:
        size, trial, earned = _best(training, episodes, deadline)
        if rival and (earned is None or _leads(trial.earnings(rival) - earned, 1)):
            return rival
        if not process.continues and (boosted := _boosted(training, episodes, earned, deadline)):
            return boosted
    rule = episodes.rule(size, training.rng("hinges"), training.workers)
    # These episodes favour the rule that was fitted to them, so a rival that still leads is better.
    if rival and episodes.earnings(rival).mean() > episodes.earnings(rule).mean():
        return rival
    return rule


def _sample(training: Training, n: int, deadline: Deadline) -> list[Array]:
    """The observations, masks and carry of `n` episodes, or of those that a time limit allows."""

    def sampled(size: int, name: str) -> list[Array]:
        own = training.rollouts(size, name)
        return [own.observations, own.allowed, own.running, own.discounts]

    if not (limit := training.simulator.plain.pace.limit):
        return sampled(n, "outer")
    each = path_costs(training.simulator)[0]
    portions = deadline.share(_SAMPLING_SHARE).portions(n, FEWEST_IN_HASTE, each)
    parts = [sampled(size, f"outer {i}") for i, size in enumerate(portions)]
    joined = [np.concatenate(own, axis=1) for own in zip(*parts, strict=True)]
    if joined[0].shape[1] < min(n, FEWEST):
        limit.cut_short("the training of the policy")
    return joined


def _folds(training: Training, episodes: Episodes, most: int = 0) -> tuple[int, int, list[Fold]]:
    """The stride that thins the episodes for a trial, how many then overlap, and their folds."""
    wanted = max(training.by_effort(*_TRIAL_ROWS) // (training.horizon + 1), 100)
    step = -(-len(episodes) // wanted)
    count = most or (4 if episodes.running.size <= _FEW_ROWS else 2)
    n, overlap = -(-len(episodes) // step), -(-training.simulator.workload.overlap // step)
    parts = spans(n, -(-n // count))
    others = (np.r_[: max(own.start - overlap + 1, 0), own.stop + overlap - 1 : n] for own in parts)
    return step, overlap, list(zip(parts, others, strict=True))


def _boosted(
    training: Training, episodes: Episodes, earned: Array | None, deadline: Deadline
) -> Rule | None:
    """The policy of `boosted.py`, if it beats what the best model `earned` on held-out episodes."""
    step, overlap, folds = _folds(training, episodes, _BOOSTED_FOLDS)
    trial = episodes.take(slice(None, None, step))
    has_rows = trial.running[:-1].sum() >= FEWEST_ROWS
    if earned is None or not has_rows or not trial.graph.is_one_stop or deadline.has_passed():
        return None
    try:
        boosted = Boosted(trial, folds, training.rng("trees"), training.workers)
        is_better = _leads(boosted.held_out - earned, overlap, _BOOSTED_EVIDENCE)
        return boosted.rule() if is_better else None
    except UnreadableTrees as error:
        warnings.warn(
            "Boosted trees were not tried, since stopenv cannot read the trees of the installed "
            f"scikit-learn ({error}). The results are valid, but the policy may earn less. "
            "Upgrade stopenv, or install an older scikit-learn.",
            StopEnvWarning,
            stacklevel=2,
        )
        return None


def _best(
    training: Training, episodes: Episodes, deadline: Deadline
) -> tuple[ModelSize, Episodes, Array | None]:
    """The best size, the episodes that it was tried on, and what it earned on them held out."""
    step, overlap, parts = _folds(training, episodes)
    trial = episodes.take(slice(None, None, step))
    sizes = _sizes(training, trial, len(episodes))

    def earnings(task: tuple[ModelSize, Fold]) -> Array | None:
        size, (fold, others) = task
        # The sizes with no inputs are quick, and either may be the only one that earns anything.
        if len(others) < 2 or (size.inputs and deadline.has_passed()):
            return None
        rule = trial.take(others).rule(size, training.rng("trial", fold.start), Workers())
        return trial.take(fold).earnings(rule)

    tasks = list(product(sizes, parts))
    results = training.workers.stream(earnings, tasks)
    done = list(progress.track(results, "Cross-validating", len(tasks)))
    best, earned = sizes[0], None
    for i, size in enumerate(sizes):
        found = [part for part in done[i * len(parts) :][: len(parts)] if part is not None]
        if len(found) < len(parts):
            break
        if earned is None or _leads(np.concatenate(found) - earned, overlap):
            best, earned = size, np.concatenate(found)
    return best, trial, earned


def _leads(lead: Array, overlap: int, errors: float = _EVIDENCE) -> bool:
    """Whether the mean `lead` is over `errors` standard errors, allowing for the `overlap`."""
    return bool(lead.mean() > errors * lead.std() * math.sqrt((1 + overlap) / 2 / len(lead)))


def _sizes(training: Training, trial: Episodes, n: int) -> list[ModelSize]:
    """The sizes to try, from the smallest up: the date alone, a threshold, and then more."""
    every = tuple(range(trial.inputs.shape[1]))
    # What has been paid so far enters only the sizes that take all inputs, or the relevant ones.
    leads = np.flatnonzero(leading_inputs(training.simulator)).tolist()
    leading = tuple(index for index in leads if index != trial.paid)
    few = trial.relevant(_RELEVANT) if len(every) > _RELEVANT else leading if trial.paid else every
    sizes = [ModelSize(0, (), relative=True)] * trial.graph.is_one_stop + [ModelSize(0, ())]
    if n * trial.running[:-1].mean() <= _MANY_EPISODES:
        shapes = [(3, (0,)), (4, few), (0, every), (4, leading), (4, every), (12, leading)]
        sizes += [ModelSize(hinges, inputs, pooled=True) for hinges, inputs in shapes]
    if n >= _FEW_EPISODES:
        sizes += [ModelSize(4, inputs) for inputs in (few, leading, every)]
    if n > _MANY_EPISODES:
        sizes += [ModelSize(12, inputs) for inputs in (leading, every)]
    return list(dict.fromkeys(sizes))
