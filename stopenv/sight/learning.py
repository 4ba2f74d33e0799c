"""Learning a view from episodes of its own, which no scoring uses."""

from dataclasses import replace

import numpy as np

from stopenv.problems import effort as efforts
from stopenv.problems.effort import Effort
from stopenv.problems.episodic import ENDED, PAID
from stopenv.problems.replayed import Replayed
from stopenv.problems.simulator import REWARD, Simulator
from stopenv.problems.spreading import chunks
from stopenv.runtime import progress
from stopenv.runtime.seeds import Seed
from stopenv.runtime.states import Array
from stopenv.runtime.workers import Workers
from stopenv.sight.forecast import fit_forecast
from stopenv.sight.memory import choose_memory
from stopenv.sight.view import View, forecast_inputs
from stopenv.sight.view_simulator import ViewingSimulator

_SHARE = 0.25  # of the effort's time
_SETTLED_SHARE = 0.05  # where there is no noise to average
_ROWS = {"low": 150_000, "medium": 1_200_000, "high": 4_000_000}
_ENTRIES = 30_000_000
_CHUNK = 2_048


def learn_view(
    plain: Simulator, effort: Effort, seed: Seed, workers: Workers | None = None
) -> View:
    episodic, (seen, gains) = plain.episodic, _examples(plain, effort, seed, workers or Workers())
    dates, n, width = seen.shape
    running = ~np.isnan(seen[..., 0]) if width else np.ones((dates, n), bool)
    paid = np.zeros((dates, n, 1))
    if episodic:
        running &= seen[..., ENDED] == 0
        paid = seen[..., PAID, None]
    gains -= paid
    memory = choose_memory(seen, gains, running, seed.rng("memory"))
    remembered, forecasts = memory.along(seen), []
    for way in range(gains.shape[2]):
        paths, when = np.nonzero((running & ~np.isnan(gains[..., way])).T)
        inputs = forecast_inputs(
            when, seen[when, paths], remembered[when, paths], width - 2 * bool(episodic)
        )
        rng = seed.rng("forecast", way)
        forecasts.append(fit_forecast(inputs, gains[when, paths, way], paths, dates, rng))
    spread = float(np.nanstd(gains[running])) if not np.isnan(gains[running]).all() else 0.0
    dialect = episodic.dialect() if episodic else None
    return _completed(View(width, memory, forecasts, np.empty(0), spread, dialect), seen, running)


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


def seen_through_view(plain: Simulator, effort: Effort, seed: Seed, workers: Workers) -> Simulator:
    """The simulator that agents may be shown: `plain` itself only where it hides nothing."""
    if plain.replayed:
        view = _recorded_view(plain, plain.replayed, effort, seed.child("view"))
        return ViewingSimulator(plain, view) if len(view.memory.picked) else plain
    if plain.problem.reward_is_seen:
        return plain
    return ViewingSimulator(plain, learn_view(plain, effort, seed.child("view"), workers))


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
        steps = [
            (plain.finite("state (or observe)", t, plain.seen(t, s)).copy(), plain.payoffs(t, s))
            for t, s in plain.walk(0, plain.initial(n, rng), rng)
        ]
        return np.array([step[0] for step in steps]), np.array([step[1] for step in steps])

    shares = chunks(plain, max(int(rows) // dates, 40), 0, min(_CHUNK, plain.batch_rows), 8)
    done = workers.spread_lazily(sample, shares, plain)
    parts = list(progress.track(done, "Learning what stopping pays", len(shares)))
    seen, payoffs = (np.concatenate(arrays, axis=1) for arrays in zip(*parts, strict=True))
    return seen, payoffs
