"""Learning a `Summary`, from episodes that are never used for scoring."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from stopenv.core.budget import effort as efforts
from stopenv.core.budget.chunks import chunks
from stopenv.core.budget.effort import Effort
from stopenv.core.budget.sizes import FEWEST_IN_HASTE
from stopenv.core.process import REWARD
from stopenv.information.forecast import fit_forecast
from stopenv.information.memory import Memory, choose_memory
from stopenv.information.partly_observed import PartlyObserved
from stopenv.information.shocks import forecast_with_shocks
from stopenv.information.summary import Summary, forecast_inputs
from stopenv.information.trends import with_trends
from stopenv.problems.episodic import ENDED, PAID
from stopenv.problems.simulator import Simulator
from stopenv.runtime import progress
from stopenv.runtime.seeds import Seed
from stopenv.runtime.states import Array, State
from stopenv.runtime.workers import Workers
from stopenv.sampling.importance.plan import SamplingPlan

_SHARE = 0.25  # the share of the effort's time that goes to drawing these episodes
_SETTLED_SHARE = 0.05  # the share if observations determine the reward, so that there is no noise
_LIMIT_SHARE = 0.2  # under a time limit, no episode begins after this share of the time left
_ROWS = {"low": 150_000, "medium": 1_200_000, "high": 4_000_000}  # the most rows to learn from
_ENTRIES = 30_000_000  # the most numbers in those rows, to bound the memory
_CHUNK = 2_048  # the most episodes in one task
_FEWEST_CHUNKS = 8  # so that the workers can share the episodes
_FEWEST_EPISODES = 40  # the fewest to learn from, however slow the problem
_FEWEST_WEIGHTED = 100  # the fewest importance-sampled episodes, to learn what a rare event pays
_TYPICAL_ROWS = 4_000  # the most rows of a date to which the typical memory is fitted


def learn_summary(
    plain: Simulator,
    effort: Effort,
    seed: Seed,
    workers: Workers | None = None,
    sampling: SamplingPlan | None = None,
) -> Summary:
    """A summary learned from fresh episodes: its memory, and its forecasts of the rewards.

    If `sampling` has found a rare event, it also learns what a stop pays after that.
    """
    seen, payoffs = _examples(plain, effort, seed, workers or Workers())
    (dates, n, width), env_spec = seen.shape, plain.env_spec()
    gains, running = _gains(seen, payoffs, bool(env_spec))
    if env_spec:
        env_spec["pays_to_continue"] = bool(seen[..., PAID][running].any())
    beliefs = plain.exact_memory()
    memory = beliefs or choose_memory(
        seen, gains, running, seed.rng("memory"), plain.workload.overlap
    )
    if isinstance(memory, Memory) and not plain.continues:
        memory = with_trends(memory, seen, np.fmax.reduce(payoffs, axis=2), running)
    deviation = float(np.nanstd(gains[running])) if not np.isnan(gains[running]).all() else 0.0
    summary, rare = Summary(width, memory, [], np.empty(0), deviation, env_spec), None
    if beliefs:
        return _with_typical_memory(
            replace(summary, forecasts=summary.as_remembered(dates)), seen, running
        )
    if sampling and sampling.tail_proposals:
        with sampling.guard():
            path = sampling.draw(
                plain, min(max(n // 2, _FEWEST_WEIGHTED), _CHUNK), seed.rng("shocks")
            ).path
            rare = list(_rows(summary, *_shown_and_paid(plain, enumerate(path))))
    forecasts = []
    # Overlapping windows repeat their rows, which a fit would memorise, so take disjoint ones.
    apart = np.s_[:, :: plain.workload.overlap]
    for way, rows in enumerate(_rows(summary, seen[apart], payoffs[apart])):
        forecast, rng = None, seed.rng("forecast", way)
        if sampling and rare and len(rows[1]):
            level, (inputs, paid, _) = np.median(rows[1]), rare[way]
            calm, struck = ~sampling.is_shock(rows[1] - level), sampling.is_shock(paid - level)
            usual = rows[0][:, calm], rows[1][calm], rows[2][calm]
            forecast = forecast_with_shocks(usual, (inputs[:, struck], paid[struck]), dates, rng)
        forecasts.append(forecast or fit_forecast(*rows, dates, rng))
    return _with_typical_memory(replace(summary, forecasts=forecasts), seen, running)


def _gains(seen: Array, payoffs: Array, pays_as_it_goes: bool) -> tuple[Array, Array]:
    """What each stop adds to what has been paid, and where an episode still runs."""
    running = ~np.isnan(seen[..., 0]) if seen.shape[2] else np.ones(seen.shape[:2], bool)
    if not pays_as_it_goes:
        return payoffs, running
    return payoffs - seen[..., PAID, None], running & (seen[..., ENDED] == 0)


def _rows(summary: Summary, seen: Array, payoffs: Array) -> Iterator[tuple[Array, Array, Array]]:
    """The inputs, the gains and the paths that `fit_forecast` takes, for each way to stop."""
    gains, running = _gains(seen, payoffs, bool(summary.env_spec))
    remembered = summary.memory.along(seen)
    for own in np.moveaxis(gains, 2, 0):
        paths, when = np.nonzero((running & ~np.isnan(own)).T)
        known = seen[when, paths], remembered[when, paths]
        yield forecast_inputs(when, *known, summary.coordinates), own[when, paths], paths


def _shown_and_paid(plain: Simulator, path: Iterable[tuple[int, State]]) -> tuple[Array, Array]:
    steps = [
        (plain.finite("state (or observe)", t, plain.seen(t, s)).copy(), plain.payoffs(t, s))
        for t, s in path
    ]
    return np.array([step[0] for step in steps]), np.array([step[1] for step in steps])


def _episodes_of_a_log(plain: Simulator, effort: Effort, seed: Seed) -> tuple[Array, Array, Array]:
    """Training episodes: what they show, where they have ended, and where they allow a stop.

    The first has shape (dates, n, 1 + width), with the reward first. The others are (dates, n).
    """
    rng, dates = seed.rng("examples"), plain.horizon + 1
    rows = min(_ROWS[effort], _ENTRIES // 4 // plain.observation_size)
    n = min(max(rows // dates, 2), (plain.workload.episodes or (0,))[0])
    (ended, allowed), start = np.empty((2, dates, n), bool), plain.training_starts(n, rng)
    found = plain.observations(n, rng, allowed=allowed, ended=ended, start=start)
    return found[..., REWARD:], ended, allowed


def _memory_of_a_log(plain: Simulator, effort: Effort, seed: Seed) -> Summary:
    """A summary with no forecasts, whose memory helps to predict a log's next row or its end."""
    (seen, ended, _), dates = _episodes_of_a_log(plain, effort, seed), plain.horizon + 1
    running = ~ended & (np.arange(dates) < plain.horizon)[:, None]
    ends_next = np.roll(ended, -1, axis=0)[..., None][..., : int(ended[:-1].any())] * 1.0
    memory = choose_memory(seen, ends_next, running, seed.rng("memory"), plain.workload.overlap)
    memory = with_trends(memory, seen, seen[..., 0], running)
    return _with_typical_memory(
        Summary(seen.shape[2] - 1, memory, [], np.empty(0), 0.0, None), seen, running
    )


def _with_typical_memory(summary: Summary, seen: Array, running: Array) -> Summary:
    """`summary` with its `typical_memory` fitted to these episodes."""
    remembered, size = summary.memory.along(seen), summary.width + 2
    typical = np.zeros((len(seen), size, remembered.shape[2]))
    for t in range(len(seen)) if typical.size else ():
        rows = np.flatnonzero(running[t])[:_TYPICAL_ROWS]
        x = summary.observe(t, seen[t, rows], remembered[t, rows])[0][:, :size]
        x[:, 0] = 1
        typical[t] = np.linalg.lstsq(x, remembered[t, rows], 1e-9)[0]
    return replace(summary, typical_memory=typical)


def as_agents_see_it(
    plain: Simulator,
    effort: Effort,
    seed: Seed,
    workers: Workers,
    sampling: Callable[[], SamplingPlan] = SamplingPlan,
) -> Simulator:
    """The process that agents may be shown. It is `plain` itself only if that hides nothing."""
    if plain.workload.episodes and plain.problem.reward_is_seen:
        summary = _memory_of_a_log(plain, effort, seed.child("view"))
        return PartlyObserved(plain, summary) if summary.remembers else plain
    if plain.problem.reward_is_seen:
        return plain
    return PartlyObserved(
        plain, learn_summary(plain, effort, seed.child("view"), workers, sampling())
    )


def _examples(
    plain: Simulator, effort: Effort, seed: Seed, workers: Workers
) -> tuple[Array, Array]:
    """What is seen, (dates, n, width), and the payoffs, (dates, n, ways)."""
    if plain.workload.episodes:  # A log's forced stops are left out, as no decision rests on them.
        both, ended, allowed = _episodes_of_a_log(plain, effort, seed)
        allowed[1:] &= ~ended[1:]
        allowed[: plain.first_stop] = True
        return both[..., 1:], np.where(allowed[..., None], both[..., :1], np.nan)
    dates, share = plain.horizon + 1, _SETTLED_SHARE if plain.reward_is_settled else _SHARE
    step, pay = efforts.costs(plain)
    each = step + (pay if plain.upper_kind else 0)
    by_time = share * efforts.allowance(effort) / each
    rows = min(by_time, _ROWS[effort], _ENTRIES / plain.observation_size)

    def sample(chunk: slice) -> tuple[Array, Array]:
        n, rng = chunk.stop - chunk.start, seed.rng("examples", chunk.start)
        if own := plain.examples(n, rng):
            return own
        return _shown_and_paid(plain, plain.walk(0, plain.initial(n, rng), rng))

    parts: list[tuple[Array, Array]] = []
    wanted, limit, first = max(int(rows) // dates, _FEWEST_EPISODES), plain.pace.limit, 0
    for n in limit.end.share(_LIMIT_SHARE).portions(wanted, FEWEST_IN_HASTE, dates * each):
        own = chunks(plain, n, 0, min(_CHUNK, plain.batch_rows), _FEWEST_CHUNKS)
        shares = [slice(first + each.start, first + each.stop) for each in own]
        done = workers.parallel_stream(sample, shares, plain)
        parts += progress.track(done, "Learning what stopping pays", len(shares))
        first += n
    if first < _FEWEST_EPISODES:
        limit.cut_short("the estimate of what stopping pays")
    seen, payoffs = (np.concatenate(arrays, axis=1) for arrays in zip(*parts, strict=True))
    return seen, payoffs
