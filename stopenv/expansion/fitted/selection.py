"""The size of a rule fitted to whole episodes, chosen by what it earns on held-out ones."""

import math
import time
from itertools import product

import numpy as np

from stopenv.expansion.fitted.episodes import Episodes, Size
from stopenv.expansion.fitted.rule import Rule
from stopenv.policies.training import Training
from stopenv.problems.effort import Sizes
from stopenv.problems.simulator import not_ended
from stopenv.regression.inputs import leading_inputs, observed_inputs
from stopenv.runtime import progress
from stopenv.runtime.states import Array
from stopenv.runtime.workers import Workers, spans

_TRIAL_ROWS = (80_000, 320_000, 1_500_000)  # by effort
_FEW_ROWS = 20_000  # up to which there are four folds, and not two
_FEW_EPISODES, _MANY_EPISODES = 800, 4_000  # between them, dates are tried both pooled and apart
_RELEVANT = 4
_EVIDENCE = 0.5  # standard errors by which a larger size must lead


def rule_from_episodes(training: Training, sizes: Sizes, deadline: float = math.inf) -> Rule:
    """Once the `deadline` has passed, no more sizes are tried."""
    simulator = training.simulator
    observations, running = training.sample_with_mask(sizes.paths, "outer")
    running &= not_ended(simulator, observations)
    inputs = np.array([observed_inputs(simulator, *step) for step in enumerate(observations)])
    episodes = Episodes(simulator.rights, inputs, running)
    del observations
    size = Size(sizes.hinges, tuple(range(inputs.shape[1])))
    if training.horizon and not sizes.is_fixed:
        size = _best(training, episodes, deadline)
    return episodes.rule(size, training.rng("hinges"), training.workers)


def _best(training: Training, episodes: Episodes, deadline: float) -> Size:
    replayed, n = training.simulator.replayed, len(episodes)
    most = max(training.by_effort(*_TRIAL_ROWS) // (training.horizon + 1), 100)
    step, folds = -(-n // most), 4 if episodes.running.size <= _FEW_ROWS else 2
    overlap = -(-replayed.overlap // step) if replayed else 1
    trial = episodes.take(slice(None, None, step))
    sizes, parts = _sizes(training, trial, n), spans(len(trial), -(-len(trial) // folds))

    def earnings(task: tuple[Size, slice]) -> Array | None:
        size, fold = task
        others = np.r_[: max(fold.start - overlap + 1, 0), fold.stop + overlap - 1 : len(trial)]
        if len(others) < 2 or time.monotonic() > deadline:
            return None
        rule = trial.take(others).rule(size, training.rng("trial", fold.start), Workers())
        return trial.take(fold).earnings(rule)

    tasks = list(product(sizes, parts))
    done = list(progress.track(training.workers.stream(earnings, tasks), "Sizing", len(tasks)))
    best, earned = sizes[0], None
    for i, size in enumerate(sizes):
        found = [part for part in done[i * len(parts) :][: len(parts)] if part is not None]
        if len(found) < len(parts):
            break
        lead = np.concatenate(found) - (0 if earned is None else earned)
        noise = lead.std() * math.sqrt((1 + overlap) / 2 / len(lead))
        if earned is None or lead.mean() > _EVIDENCE * noise:
            best, earned = size, np.concatenate(found)
    return best


def _sizes(training: Training, trial: Episodes, n: int) -> list[Size]:
    """From the smallest up: the date alone decides, then a threshold for each date, then more."""
    every = tuple(range(trial.inputs.shape[1]))
    leading = tuple(np.flatnonzero(leading_inputs(training.simulator)).tolist())
    few = trial.relevant(_RELEVANT) if len(every) > _RELEVANT else every
    sizes = [Size(0, (), relative=True)] * (not trial.rights.several) + [Size(0, ())]
    if n <= _MANY_EPISODES:
        shapes = [(3, (0,)), (4, few), (0, every), (4, leading), (4, every), (12, leading)]
        sizes += [Size(hinges, inputs, pooled=True) for hinges, inputs in shapes]
    if n >= _FEW_EPISODES:
        sizes += [Size(4, inputs) for inputs in (few, leading, every)]
    if n > _MANY_EPISODES:
        sizes += [Size(12, inputs) for inputs in (leading, every)]
    return list(dict.fromkeys(sizes))
