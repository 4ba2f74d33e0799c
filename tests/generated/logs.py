"""Generated logs whose process is known, so that a policy's true value can be played out."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

import stopenv

KINDS = ("unknown reward", "censoring", "uneven dates", "noise")
_ROWS, _LOGGED, _FRESH = 8, 400, 4_000  # of the longest episode; episodes in a log, and for truth
_OPTIONS = {"unknown reward": {"reward_is_seen": False}, "censoring": {"censored": "running"}}


class Verdict(NamedTuple):
    solution: stopenv.Solution
    truth: float
    error: float  # of the truth

    @property
    def holds(self):
        return self.solution.lower.covers(self.truth)

    @property
    def beats(self):
        """For each baseline, whether the notes say that the policy beats it."""
        notes = " ".join(self.solution.run.notes)
        return [f"beats the best {name}" in notes for name in ("fixed date", "threshold")]


def episodes(kind, n, law, rng):
    """Whole episodes. `law` has three numbers between 0 and 1 that fix the process."""
    shape, dates = (n, _ROWS), np.tile(np.arange(_ROWS, dtype=float), (n, 1))
    signal, lasts = rng.normal(size=shape), np.full(n, _ROWS - 1)
    if kind == "noise":
        reward = np.cumsum(rng.normal(size=shape), axis=1)
    elif kind == "unknown reward":
        reward = law[0] * signal + rng.normal(size=shape) - 0.1 * law[1] * dates
    else:
        if kind == "uneven dates":
            dates = np.cumsum(rng.integers(1, 5, shape) * (dates > 0), axis=1) / 2
        wear = np.cumsum(np.diff(dates, prepend=0) * rng.gamma(2, 0.07 + 0.1 * law[0], shape), 1)
        signal = wear + 0.3 * law[1] * signal
        lasts = np.where(wear[:, -1] >= 1, (wear >= 1).argmax(axis=1), lasts)
        reward = dates - (1 + 4 * law[2]) * (wear >= 1)
    columns = {"date": dates, "reward": reward, "signal": signal}
    table = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    table["episode"], table["row"] = np.divmod(np.arange(n * _ROWS), _ROWS)
    table["last"] = lasts.repeat(_ROWS)
    return table[table.row <= table["last"]]


def played(policy, table, horizon):
    """What `decide` earns on each episode, row by row."""
    earned, table = [], table.assign(last=table["last"].clip(upper=horizon))
    for row in range(horizon + 1):
        now = table[table.row == row]
        stopped = set(now.episode[now["last"] == row])
        if len(asked := table[(table.row <= row) & ~table.episode.isin(stopped)]):
            decided = stopenv.decide(policy, asked)
            stopped |= set(decided.episode[decided.decision == "stop"])
        earned += now.reward[now.episode.isin(stopped)].tolist()
        table = table[~table.episode.isin(stopped)]
    return np.array(earned)


def judged(kind, seed):
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    law = rng.random(3)
    log = episodes(kind, _LOGGED, law, rng)
    if kind == "censoring":
        log["end"] = rng.integers(0, 2 * _ROWS, _LOGGED)[log.episode]
        log = log.assign(running=log.end < log["last"])[log.row <= log.end]
    record = stopenv.Recorded.from_table(log, columns=["signal"], **_OPTIONS.get(kind, {}))
    with warnings.catch_warnings(action="ignore"):
        solution = stopenv.solve(record, seed=seed, jobs=1)
        earned = played(solution.agent, episodes(kind, _FRESH, law, rng), record.horizon)
    return Verdict(solution, earned.mean(), earned.std() / len(earned) ** 0.5)
