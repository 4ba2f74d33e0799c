"""From cells to results: intervals over both paths and training seeds, and paired differences."""

import math
from dataclasses import asdict, replace
from functools import reduce
from typing import Any

import numpy as np
from scipy.special import stdtrit

from stopenv.benchmarking.plan import ProblemPlan
from stopenv.core.prices import Figures, Prices
from stopenv.core.scoring import Played
from stopenv.display.leaderboard import TOO_FEW_SEEDS, standing, verdict
from stopenv.harness import scope
from stopenv.harness.pooling import tally_of
from stopenv.harness.reality import Timing, disagreement
from stopenv.harness.results.scores import about_the_lead
from stopenv.harness.ties import lacks_episodes
from stopenv.runtime.estimates import (
    Z_95,
    Estimate,
    control_warning,
    few_paths_warning,
    scaled_counts,
    unseen_size,
)
from stopenv.runtime.states import Array

Record = dict[str, Any]


def interval(samples: Array, unseen: float = 0.0, overlap: int = 1) -> dict[str, float]:
    """The mean of `samples`, shape (training seeds, paths), its standard error and 95% interval.

    All seeds meet the same paths, so the two sources of noise add. Satterthwaite's degrees of
    freedom widen the interval where a few seeds make most of the error.
    """
    seeds, paths = samples.shape
    over_paths = tally_of(samples.mean(axis=0), overlap).estimate(unseen)
    over_seeds = tally_of(samples.mean(axis=1)).estimate()
    stderr = math.hypot(over_paths.stderr, over_seeds.stderr)
    half = 0.0
    if stderr:
        parts = ((over_paths.stderr, paths), (over_seeds.stderr, seeds))
        freedom = 1 / sum((part / stderr) ** 4 / max(count - 1, 1) for part, count in parts)
        half = float(stdtrit(freedom, 0.975)) * stderr
    mean = over_paths.mean
    (low, high), normal = over_paths.interval, Z_95 * over_paths.stderr
    # The interval keeps any widening that skew or an unseen event causes over the paths.
    return {
        "mean": mean,
        "stderr": stderr,
        "low": low + normal - half,
        "high": high - normal + half,
    }


def summarise(plan: ProblemPlan, results: dict[str, Record]) -> Record:
    reference: Record = results[plan.reference.key] | {
        "graph": plan.graph,
        "overlap": plan.overlap,
    }
    timed = any(result.get("timings_set_sizes") for result in results.values())
    pace = replace(plan.pace, set_sizes=plan.pace.set_sizes or timed)
    notes = [*plan.notes, *pace.notes(plan.name)]
    record: Record = {
        "name": plan.name,
        "env": plan.env,
        "params": plan.params,
        "known": plan.known and asdict(plan.known),
        "error": reference.get("error"),
        "upper_kind": plan.reference.upper_kind,
        "upper_only_for": plan.upper_only_for,
        "notes": notes,
    }
    if record["error"]:
        agents = [_failed(name, [record] * len(cells)) for name, cells in plan.agents.items()]
        return record | {"agents": agents, "warnings": []}
    record["notes"] = [*notes, *reference["notes"]]
    results = {
        key: _valued(results[key], reference) for key in results.keys() - {plan.reference.key}
    }
    agents, values, tallies, messages = [], {}, [], list(reference["warnings"])
    for name, cells in plan.agents.items():
        runs = [results[cell.key] for cell in cells]
        if any("error" in run for run in runs):
            # The seeds that survived are not a fair sample, so they give no summary.
            seeds = [_seed(i, run, reference) for i, run in enumerate(runs)]
            agents.append(_failed(name, runs) | {"seeds": seeds})
            continue
        values[name] = np.array([run["net"] for run in runs])
        tallies += [tally_of(values[name][0]), tally_of(runs[0]["plain"])][: 2 - reference["tails"]]
        messages += [message for run in runs for message in _warnings(name, run, reference)]
        agents.append(_agent(name, runs, values[name], reference))
    best = max(values, key=lambda name: values[name].mean(), default="")
    for agent in agents:
        if (name := agent["name"]) in values:
            runs = [results[cell.key] for each in (name, best) for cell in plan.agents[each]]
            agent |= _against(values[name], values[best], runs, reference, name == best)
    for agent in agents:
        agent["too_few_seeds"] = standing(agent, {"agents": agents}) == TOO_FEW_SEEDS
    for kind, key in (("threshold", "threshold"), ("fixed_date", "fixed")):
        if rule := dict(reference.get(key) or {}):
            earned = rule.pop("rewards")
            record[kind] = rule | {"value": interval(earned[None], 0.0, plan.overlap)}
            leads = {name: interval(v - earned, 0.0, plan.overlap) for name, v in values.items()}
            record["notes"] = [
                about_the_lead(name, kind, Estimate(lead["mean"], lead["stderr"]), lead["low"] > 0)
                for name, lead in leads.items()
            ] + record["notes"]
    late = {a["name"]: a["stopping_counts"] for a in agents if a["status"] == "ok"}
    shares = {name: counts[-1] / max(sum(counts), 1) for name, counts in late.items()}
    late_notes, forced = scope.about_late_episodes(
        plan.graph, plan.upper_only_for is not None, shares
    )
    record["notes"], messages = [*record["notes"], *late_notes], [*messages, *forced]
    maxima = reference["maxima"]
    scored = [results[plan.agents[name][0].key] for name in values]
    tallies = tallies if maxima is None else [tally_of(maxima), *tallies]
    few = few_paths_warning(tallies[0], tallies[1:], reference["typical"]) if tallies else []
    return record | {
        "upper": None
        if maxima is None
        else interval(maxima[None], _unseen(scored, reference), plan.overlap),
        "paths": reference["martingale"].shape[-1],
        "inner": reference["inner"],
        **({"actions": list(plan.graph.actions)} if plan.graph.actions else {}),
        "convergence": reference["convergence"],
        "warnings": [*dict.fromkeys(messages), *few],
        "agents": agents,
    }


def _against(
    own: Array, best: Array, runs: list[Record], reference: Record, is_best: bool
) -> Record:
    """An agent's difference from the best, and its verdict. The `runs` are those of both."""
    deviation = max(float(np.std(run["plain"])) for run in runs)
    difference = interval(own - best, 0.0 if is_best else deviation, reference["overlap"])
    ends, is_random = (difference["low"], difference["high"]), _unseen(runs, reference) > 0
    lacks = not is_best and lacks_episodes(ends, deviation, own.shape[1], is_random)
    return {
        "difference": difference,
        "verdict": verdict(difference, is_best),
        "too_few_episodes": lacks,
    }


def _unseen(runs: list[Record], reference: Record) -> float:
    plain = [tally_of(run["plain"]).estimate() for run in runs] or [Estimate(0.0, 0.0)]
    return unseen_size(
        plain, reference["martingale"].shape[-1], reference["draws"], reference["spread"]
    )


def _played(run: Record, reference: Record) -> Played:
    """The run's play. It has modes, for the control variate, only on the martingale's own paths."""
    if run["paths"] != reference["paths"]:
        return Played(run["dates"], run["rewards"])
    if run.get("modes") is not None:
        return Played(run["dates"], run["rewards"], run["modes"])
    return Played.stopped_at(reference["graph"], run["dates"], run["rewards"])


def _valued(run: Record, reference: Record) -> Record:
    """The run with the samples of its value: `net` of the martingale, and `plain`."""
    if "error" in run:
        return run
    played, net = _played(run, reference), run["plain"]
    if played.modes is not None:
        net = played.values(np.diff(reference["martingale"], axis=0, prepend=0.0))
    renewal = reference.get("renewal")
    prices = Prices(True, **renewal) if renewal else Prices()
    net, plain = prices.values(Figures(net, run["plain"], run.get("lengths"), {}))
    return run | {"net": net, "plain": plain}


def _stopping_date(run: Record, reference: Record) -> float:
    return float(
        Played(run["dates"], run["rewards"]).mean_dates(reference["graph"])[run["usual"]].mean()
    )


def _warnings(name: str, run: Record, reference: Record) -> list[str]:
    control, unseen = tally_of(run["plain"] - run["net"]), _unseen([run], reference)
    messages = [*control_warning(name, control, unseen, reference["typical"]), *run["warnings"]]
    if not (real := run["real"]):
        return messages
    value, earned = (
        tally_of(run["net"]).estimate(),
        Estimate(real["mean"], real["stderr"]),
    )
    return [*disagreement(name, value, run["deviation"], earned, real["episodes"]), *messages]


def _failed(name: str, runs: list[Record]) -> Record:
    error = next(run["error"] for run in runs if "error" in run)
    seeds = [{"seed": i, "status": "failed", "error": error} for i in range(len(runs))]
    return {"name": name, "status": "failed", "error": error, "seeds": seeds}


def _measures(runs: list[Record], overlap: int) -> Record:
    names = runs[0].get("measures", ())
    samples = {name: np.array([run["measures"][name] for run in runs]) for name in names}
    found = {name: interval(own, 0.0, overlap) for name, own in samples.items()}
    return {"measures": found} if found else {}


def _seed(index: int, run: Record, reference: Record) -> Record:
    if "error" in run:
        return {"seed": index, "status": "failed", "error": run["error"]}
    net, maxima, overlap = run["net"], reference["maxima"], reference["overlap"]
    return {
        "seed": index,
        "status": "ok",
        "value": tally_of(net, overlap).estimate().to_dict(),
        "regret": None if maxima is None else tally_of(maxima - net, overlap).estimate().to_dict(),
        "real_value": run["real"],
        "stopping_date": _stopping_date(run, reference),
        **_measures([run], overlap),
        **{key: run[key] for key in ("fit_seconds", "fit_steps", "look_ahead_steps", "curve")},
    }


def _agent(name: str, runs: list[Record], values: Array, reference: Record) -> Record:
    graph, played = reference["graph"], [Played(run["dates"], run["rewards"]) for run in runs]
    counts = [
        scaled_counts(each.counts(graph, run["usual"]), 1 / (run["usual"].mean() or 1))
        for each, run in zip(played, runs, strict=True)
    ]
    maxima, overlap = reference["maxima"], reference["overlap"]
    timing = reduce(Timing.plus, (Timing(*run["timing"]) for run in runs))
    return {
        "name": name,
        "status": "ok",
        "value": interval(values, _unseen(runs, reference), overlap),
        "regret": None if maxima is None else interval(maxima - values, 0.0, overlap),
        "stopping_date": float(np.mean([_stopping_date(run, reference) for run in runs])),
        **_measures(runs, overlap),
        "stopping_counts": np.sum(counts, axis=0).tolist(),
        "fit_seconds": float(np.mean([run["fit_seconds"] for run in runs])),
        "fit_steps": round(np.mean([run["fit_steps"] for run in runs])),
        "decision_seconds": timing.each,
        "decision_is_batched": timing.is_batched,
        **{key: runs[0][key] for key in ("settings", "rule", "regions")},
        "seeds": [_seed(i, run, reference) for i, run in enumerate(runs)],
    }
