"""What a report shows beyond the scores: training records, convergence and stopping regions."""

from typing import Any

import numpy as np

from stopenv.errors import StopEnvError
from stopenv.harness.expanding import expand
from stopenv.plugins import parameters
from stopenv.policies.bookkeeping import Handler
from stopenv.policies.training import Training
from stopenv.problems.simulator import SEEN, Simulator
from stopenv.runtime.seeds import Seed
from stopenv.runtime.states import Array
from stopenv.runtime.workers import Workers
from stopenv.sight.view_simulator import ViewingSimulator

_DEPTH = 30
_BINS = 48
_MOST_DATES = 100


def convergence(simulator: Simulator, seed: int) -> list[dict[str, float]]:
    if simulator.upper_kind != "observed" or simulator.rights.several:
        return []
    series = expand(simulator.problem, _DEPTH, "fitted", seed=seed, effort="low", jobs=1)
    return [total.to_dict() for total in series.partial_sums]


def of_agent(handler: Handler, simulator: Simulator, with_regions: bool) -> dict[str, Any]:
    return {
        "settings": parameters.jsonable(parameters.values(handler.agent)),
        "fit_seconds": handler.fitting.seconds,
        "fit_steps": handler.fitting.steps,
        "curve": [list(point) for point in handler.fitting.curve],
        "rule": handler.agent.describe(),
        "regions": _regions(handler, simulator) if with_regions else None,
    }


def _regions(handler: Handler, simulator: Simulator) -> dict[str, Any] | None:
    """Where the agent stops among the states that paths visit, if one or two coordinates vary.

    `rows` runs up the vertical axis: "#" is stop, "-" continue, " " never visited.
    """
    if handler.plans or not simulator.horizon or simulator.shape[1] - simulator.rights.columns > 6:
        return None
    if view := handler.fitting.view:
        if len(view.memory.picked):  # the observation alone does not settle its decisions
            return None
        simulator = ViewingSimulator(simulator.plain, view)
    elif not simulator.problem.reward_is_seen:
        return None
    sampler = Training(simulator, Seed(0).child("regions"), "low", None, Workers())
    n = sampler.affordable(max(600_000 // simulator.horizon, 8_000))
    paths, allowed = (part[:-1] for part in sampler.sample_with_mask(n))
    varying = np.flatnonzero(np.ptp(paths[..., SEEN], axis=(0, 1))[: simulator.coordinates] > 0)
    labels = simulator.column_names()
    if len(varying) == 1:
        dates = np.arange(0, len(paths), -(-len(paths) // _MOST_DATES))
        names, columns, title = ["date", labels[varying[0]]], [0, 2 + varying[0]], ""
    elif len(varying) == 2:
        dates = np.array([2 * len(paths) // 3])
        names, columns, title = (
            [labels[i] for i in varying],
            list(2 + varying),
            f"date {dates[0]}",
        )
    else:
        return None
    if simulator.rights.several:
        title = f"{title} with every right left".strip()
    batches = {int(t): paths[t, allowed[t]] for t in dates if allowed[t].any()}
    if not batches:
        return None
    try:
        stops = np.concatenate([handler.decide(t, batch.copy()) for t, batch in batches.items()])
    except StopEnvError:  # a picture must not cost an agent its score
        return None
    rows = np.concatenate(list(batches.values()))
    if (ended := simulator.ended(rows[:, SEEN])) is not None:
        rows, stops = rows[~ended], stops[~ended]
    if not len(rows):
        return None
    x, y = rows[:, columns].T
    edges = [_edges(x, _MOST_DATES if len(varying) == 1 else _BINS), _edges(y, _BINS)]
    visits, stopped = (np.histogram2d(x, y, edges, weights=w)[0].T for w in (None, stops * 1.0))
    marks = np.where(visits == 0, " ", np.where(2 * stopped > visits, "#", "-"))
    return {
        "axes": names,
        "title": title,
        "edges": [edge.tolist() for edge in edges],
        "rows": ["".join(row) for row in marks],
    }


def _edges(values: Array, most: int) -> Array:
    """A bin for each value where there are few; else even bins over all but the extremes."""
    distinct = np.unique(values.astype(np.float32)).astype(float)
    if len(distinct) > most:
        low, high = np.quantile(values, [0.002, 0.998])
        low, high = (low, high) if high > low else (distinct[0], distinct[-1])
        return np.linspace(low, high, _BINS + 1)
    half = np.diff(distinct) / 2 if len(distinct) > 1 else 0.5 + np.abs(distinct)
    return np.concatenate(
        [distinct[:1] - half[:1], (distinct + np.append(half, half[-1]))[: len(distinct)]]
    )
