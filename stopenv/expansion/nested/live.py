"""`B^k` on the history of a live env."""

from typing import Any

import gymnasium
import numpy as np

from stopenv.environments.making import live_env
from stopenv.expansion.nested import schedule
from stopenv.expansion.nested.guarantee import Guarantee, to_unit
from stopenv.expansion.nested.recursion import Nested, approve, no_maxima
from stopenv.problems.totals import in_totals, totalled
from stopenv.runtime import limits, states
from stopenv.runtime.seeds import Seed
from stopenv.runtime.workers import Workers

_REPLICATES_PER_TASK = 16  # fixed, so that the estimates do not depend on the workers


def estimate_z(
    env: gymnasium.Env[Any, Any],
    k: int,
    *,
    inner: int = 64,
    guarantee: Guarantee | None = None,
    replicates: int = 1,
    seed: int = 0,
    jobs: int | None = None,
    budget: int | None = None,
) -> Any:
    """`B^k`: independent estimates, shape (replicates,), of `Z^k` at the date where `env` stands.

    They use `inner` samples at every level, or the paper's sizes for a `guarantee`.
    """
    live, stream = live_env(env), Seed.of(seed).child("look-ahead")
    replicates = limits.whole("replicates", replicates, 1, 1_000_000)
    calls = simulator_calls(env, k, inner=inner, guarantee=guarantee)
    approve(live._plain, replicates * calls, budget, k)
    rows = np.zeros(replicates, int)
    history = [states.take(live._simulator.inner(s), rows) for s in live._concealed_history()]
    history = list(totalled(live._plain, history))
    with Workers(jobs) as workers:
        if guarantee:
            unit = to_unit(live._plain, guarantee, Seed(0))
            lifted = unit.lift(history, stream.rng("shift"))
            z = schedule.algorithm_b(
                unit.process, k, lifted, unit.epsilon, unit.delta, stream, workers
            )
            return unit.span * z + (unit.offset if k == 1 else 0.0)
        nested = Nested(in_totals(live._plain), inner)

        def replay(start: int) -> Any:
            rows = slice(start, min(start + _REPLICATES_PER_TASK, replicates))
            maxima, rng = no_maxima(k, rows.stop - start), stream.rng(start)
            for t, state in enumerate(history[:-1]):  # the past needs only the levels below
                nested.levels(t, states.take(state, rows), maxima[: max(k - 1, 1)], rng)
            return nested.levels(len(history) - 1, states.take(history[-1], rows), maxima, rng)

        return np.concatenate(workers.map(replay, range(0, replicates, _REPLICATES_PER_TASK)))


def simulator_calls(
    env: gymnasium.Env[Any, Any], k: int, *, inner: int = 64, guarantee: Guarantee | None = None
) -> int:
    """The calls that one estimate of `estimate_z` makes. A call is one path advanced one date."""
    live, k = live_env(env), limits.whole("k", k, 1, limits.DEPTH)
    live._plain.require_series("Estimating Z")
    live._plain.require_look_ahead("Estimating Z")
    t = live._date("estimating Z")
    if guarantee:
        unit = to_unit(live._plain, guarantee, Seed(0))
        lifting = (
            unit.shifted._samples * sum(live._plain.horizon - s for s in range(t + 1))
            if unit.shifted
            else 0
        )
        return lifting + unit.count.b(k, t, unit.epsilon, unit.delta)
    nested = Nested(live._plain, limits.whole("inner", inner, 1, limits.INNER))
    return sum(nested.calls(k - 1)[:t]) + nested.calls(k)[t]
