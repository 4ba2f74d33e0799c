"""Learning a view from episodes of its own, which no scoring uses."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from stopenv.problems import effort as efforts
from stopenv.problems.effort import Effort
from stopenv.problems.episodic import ENDED, PAID
from stopenv.problems.replayed import Replayed
from stopenv.problems.simulator import REWARD, Simulator
from stopenv.problems.spreading import chunks
from stopenv.problems.tails.plan import Tails
from stopenv.runtime import progress
from stopenv.runtime.seeds import Seed
from stopenv.runtime.states import Array, State
from stopenv.runtime.workers import Workers
from stopenv.sight.forecast import fit_forecast
from stopenv.sight.memory import Memory, choose_memory
from stopenv.sight.shocks import forecast_with_shocks
from stopenv.sight.view import View, forecast_inputs
from stopenv.sight.view_simulator import ViewingSimulator

_SHARE = 0.25  # of the effort's time
_SETTLED_SHARE = 0.05  # where there is no noise to average
_ROWS = {"low": 150_000, "medium": 1_200_000, "high": 4_000_000}
_ENTRIES = 30_000_000
_CHUNK = 2_048


def learn_view(
    plain: Simulator,
    effort: Effort,
    seed: Seed,
    workers: Workers | None = None,
    tails: Tails | None = None,
) -> View:
    """With `tails` that hold a rare event, it also learns what a stop pays after that."""
    episodic, (seen, payoffs) = plain.episodic, _examples(plain, effort, seed, workers or Workers())
    dates, n, width = seen.shape
    gains, running = _gains(plain, seen, payoffs)
    memory = choose_memory(seen, gains, running, seed.rng("memory"))
    rare = None
    if tails and tails.stretches:
        with tails.guard():
            path = tails.draw(plain, min(max(n // 2, 100), _CHUNK), seed.rng("shocks")).path
            rare = _shown_and_paid(plain, enumerate(path))
    forecasts = []
    for way in range(gains.shape[2]):
        rows, rng = _rows(plain, memory, seen, payoffs, way), seed.rng("forecast", way)
        forecast = None
        if tails and rare and len(rows[1]):
            level, (inputs, paid, _) = np.median(rows[1]), _rows(plain, memory, *rare, way)
            calm, struck = ~tails.is_shock(rows[1] - level), tails.is_shock(paid - level)
            usual = rows[0][:, calm], rows[1][calm], rows[2][calm]
            forecast = forecast_with_shocks(usual, (inputs[:, struck], paid[struck]), dates, rng)
        forecasts.append(forecast or fit_forecast(*rows, dates, rng))
    spread = float(np.nanstd(gains[running])) if not np.isnan(gains[running]).all() else 0.0
    dialect = episodic.dialect() if episodic else None
    return _completed(View(width, memory, forecasts, np.empty(0), spread, dialect), seen, running)


def _gains(plain: Simulator, seen: Array, payoffs: Array) -> tuple[Array, Array]:
    """What each stop adds to what has been paid, and where an episode still runs."""
    running = ~np.isnan(seen[..., 0]) if seen.shape[2] else np.ones(seen.shape[:2], bool)
    if not plain.episodic:
        return payoffs, running
    return payoffs - seen[..., PAID, None], running & (seen[..., ENDED] == 0)


def _rows(
    plain: Simulator, memory: Memory, seen: Array, payoffs: Array, way: int
) -> tuple[Array, Array, Array]:
    """The inputs, the gains and the paths that `fit_forecast` takes, for one way to stop."""
    gains, running = _gains(plain, seen, payoffs)
    paths, when = np.nonzero((running & ~np.isnan(gains[..., way])).T)
    coordinates = seen.shape[2] - 2 * bool(plain.episodic)
    inputs = forecast_inputs(when, seen[when, paths], memory.along(seen)[when, paths], coordinates)
    return inputs, gains[when, paths, way], paths


def _shown_and_paid(plain: Simulator, path: Iterable[tuple[int, State]]) -> tuple[Array, Array]:
    steps = [
        (plain.finite("state (or observe)", t, plain.seen(t, s)).copy(), plain.payoffs(t, s))
        for t, s in path
    ]
    return np.array([step[0] for step in steps]), np.array([step[1] for step in steps])


def _recorded_view(plain: Simulator, replayed: Replayed, effort: Effort, seed: Seed) -> View:
    """A memory alone: of what tells the next reward, the next row, or that there is none."""
    rng, dates = seed.rng("examples"), plain.horizon + 1
    rows = min(_ROWS[effort], _ENTRIES // 4 // plain.observation_size)
    n = min(max(rows // dates, 2), len(replayed.trained))
    ended = np.empty((dates, n), bool)
    start = plain.replaying(replayed.sample(n, rng))
    seen = plain.observations(n, rng, ended=ended, start=start)[..., REWARD:]
    running = ~ended & (np.arange(dates) < plain.horizon)[:, None]
    ends_next = np.roll(ended, -1, axis=0)[..., None][..., : int(ended[:-1].any())] * 1.0
    memory = choose_memory(seen, ends_next, running, seed.rng("memory"), replayed.overlap)
    return _completed(View(seen.shape[2] - 1, memory, [], np.empty(0), 0.0, None), seen, running)


def _completed(view: View, seen: Array, running: Array) -> View:
    """With its `typical_memory`."""
    remembered, size = view.memory.along(seen), view.width + 2
    typical = np.zeros((len(seen), size, remembered.shape[2]))
    for t in range(len(seen)) if typical.size else ():
        rows = np.flatnonzero(running[t])[:4_000]
        x = view.observe(t, seen[t, rows], remembered[t, rows])[0][:, :size]
        x[:, 0] = 1
        typical[t] = np.linalg.lstsq(x, remembered[t, rows], 1e-9)[0]
    return replace(view, typical_memory=typical)


def seen_through_view(
    plain: Simulator,
    effort: Effort,
    seed: Seed,
    workers: Workers,
    tails: Callable[[], Tails] = Tails,
) -> Simulator:
    """The simulator that agents may be shown: `plain` itself only where it hides nothing."""
    if plain.replayed:
        view = _recorded_view(plain, plain.replayed, effort, seed.child("view"))
        return ViewingSimulator(plain, view) if len(view.memory.picked) else plain
    if plain.problem.reward_is_seen:
        return plain
    return ViewingSimulator(plain, learn_view(plain, effort, seed.child("view"), workers, tails()))


def _examples(
    plain: Simulator, effort: Effort, seed: Seed, workers: Workers
) -> tuple[Array, Array]:
    """What is seen, (dates, n, width), and the payoffs, (dates, n, ways)."""
    dates, episodic = plain.horizon + 1, plain.episodic
    share = _SETTLED_SHARE if episodic and episodic.reward_is_settled else _SHARE
    step, pay = efforts.costs(plain)
    by_time = share * efforts.allowance(effort) / (step + (pay if plain.upper_kind else 0))
    rows = min(by_time, _ROWS[effort], _ENTRIES / plain.observation_size)

    def sample(chunk: slice) -> tuple[Array, Array]:
        n, rng = chunk.stop - chunk.start, seed.rng("examples", chunk.start)
        if plain.episodic and (own := plain.episodic.examples(n, rng)):
            return own
        return _shown_and_paid(plain, plain.walk(0, plain.initial(n, rng), rng))

    shares = chunks(plain, max(int(rows) // dates, 40), 0, min(_CHUNK, plain.batch_rows), 8)
    done = workers.spread_lazily(sample, shares, plain)
    parts = list(progress.track(done, "Learning what stopping pays", len(shares)))
    seen, payoffs = (np.concatenate(arrays, axis=1) for arrays in zip(*parts, strict=True))
    return seen, payoffs
