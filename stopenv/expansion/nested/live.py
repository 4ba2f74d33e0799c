"""Algorithm `B^k` on the history of an env in mid-episode."""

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
    """Estimate `Z^k_t` for the episode that an env is playing (the paper's algorithm `B^k`).

    The estimate is for the env's current date and its history so far. It uses nested simulation,
    and leaves the env as it was.

    Parameters
    ----------
    env : gymnasium.Env
        An env from `make`, after `reset`. Its problem must have one stop and a horizon.
    k : int
        The level, from 1 to 64. `Z^1` is the reward. The cost grows exponentially with `k`.
    inner : int, default 64
        The number of inner samples at every level, from 1 to 65,536. A `guarantee` overrides it.
    guarantee : Guarantee, optional
        Use the paper's sample sizes and medians for this accuracy.
    replicates : int, default 1
        The number of independent estimates, from 1 to 1,000,000.
    seed : int, default 0
        The seed of the inner samples.
    jobs : int, optional
        The number of threads, by default one for each core. It does not change the result.
    budget : int, optional
        The most simulator calls for all the replicates, where a call advances one path by one date.
        The default is about ten minutes of one core.

    Returns
    -------
    numpy.ndarray
        The estimates, shape (replicates,), in units of the reward.

    Raises
    ------
    StopEnvError
        If the env is not as described or hides part of its state, if an argument is out of range,
        or if the run would exceed `budget`.

    Warns
    -----
    StopEnvWarning
        If the guarantee is void, because moments or a shift had to be estimated.

    Examples
    --------
    >>> from stopenv.expansion import estimate_z
    >>> env = stopenv.make("HardInstance-v0")
    >>> _ = env.reset(seed=0)
    >>> z = estimate_z(env, 2, replicates=3)
    >>> z.shape, bool((z <= 0).all())
    ((3,), True)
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
            for t, state in enumerate(history[:-1]):  # past dates need only the levels under k
                nested.levels(t, states.take(state, rows), maxima[: max(k - 1, 1)], rng)
            return nested.levels(len(history) - 1, states.take(history[-1], rows), maxima, rng)

        return np.concatenate(workers.map(replay, range(0, replicates, _REPLICATES_PER_TASK)))


def simulator_calls(
    env: gymnasium.Env[Any, Any], k: int, *, inner: int = 64, guarantee: Guarantee | None = None
) -> int:
    """Count the simulator calls that one replicate of `estimate_z` would make.

    Parameters
    ----------
    env : gymnasium.Env
        An env from `make`, after `reset`. The count is for its current date.
    k : int
        The level, from 1 to 10,000. Above 64 the count is only a lower bound.
    inner : int, default 64
        The number of inner samples at every level, from 1 to 65,536. A `guarantee` overrides it.
    guarantee : Guarantee, optional
        Count for the paper's sample sizes at this accuracy.

    Returns
    -------
    int
        The number of calls. A call advances one path by one date.

    Raises
    ------
    StopEnvError
        If `estimate_z` does not take this env, or an argument is out of range.

    Warns
    -----
    StopEnvWarning
        If the guarantee is void, because moments or a shift had to be estimated.

    Examples
    --------
    >>> from stopenv.expansion import simulator_calls
    >>> env = stopenv.make("HardInstance-v0")
    >>> _ = env.reset(seed=0)
    >>> simulator_calls(env, 2, inner=100)
    100
    """
    live, k = live_env(env), limits.whole("k", k, 1, limits.DEPTH)
    live._plain.require_series("Estimating Z")
    live._plain.require_look_ahead("Estimating Z")
    t = live._date("estimating Z")
    if guarantee:
        unit = to_unit(live._plain, guarantee, Seed(0))
        lifting = (
            unit.shifted.samples * sum(live._plain.horizon - s for s in range(t + 1))
            if unit.shifted
            else 0
        )
        return lifting + unit.count.b(k, t, unit.epsilon, unit.delta)
    nested = Nested(live._plain, limits.whole("inner", inner, 1, limits.INNER))
    return sum(nested.calls(k - 1)[:t]) + nested.calls(k)[t]
