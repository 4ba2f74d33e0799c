"""Warnings of leakage: columns that give the future away, and episodes that share their data.

Most columns are tested on random pairs of episodes at one date. A column leaks if it orders nearly
every pair as some fact about their futures does, and far better than today's reward does.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stopenv.problems.replayed import Replayed
from stopenv.records.lifetimes import ages_of, length_columns, outcome_columns
from stopenv.runtime.states import Array

_PAIRS = 6_000  # the random pairs of episodes that are compared
_FEWEST = 8  # the fewest episodes on each side of the pairs that count as evidence
_NEAR_PERFECT = 0.03  # the share of pairs that a leaking column may put in the wrong order
_COARSE = 20  # a column with at most this many values may be an honest grade
_PAIRED = 40  # only this many columns are tested for being a shifted copy of another
_LAGS = (2, 3, 4, 5, 7, 10, 20)  # the dates ahead at which a column may give the future away
# Today's reward must make this many times a leaking column's errors, and this many more.
_TIMES_WORSE, _ERRORS_MORE = 5, 10
_RARE = 0.25  # if more than this share of pairs tie on a future fact, it depends on rare events
_CLOSE_DATES, _CLOSE_EPISODES = 200, 100  # the most dates and episodes that give close pairs
_FEWEST_CLOSE = 50  # a good sensor may order fewer close pairs than this by luck
_FEW_KINDS = 4  # a fixed column with at most this many values is a label, whatever it predicts
_LENGTH = "how long the episode will last"
_OUTCOME = "whether the episode will end or be censored"
_LEAD_ROWS, _FEWEST_LEAD_ROWS = 100, 20  # the rows that show whether a column leads another
_LEAD_SHARE = 0.9  # the share of them on which the two must be equal
_OVERLAP_PAIRS = 32  # the pairs of neighbouring episodes that are examined for overlap
_ALIKE = 0.995  # the correlation above which two stretches move together
# Episodes overlap if more than this share of neighbours move together, and less than this of
# others.
_NEIGHBOURS_ALIKE, _OTHERS_ALIKE = 0.8, 0.4
_REPEAT_SCORED, _REPEAT_TRAINED = 20_000, 60_000  # the episodes that are searched for copies
_STRETCH_SCORED, _STRETCH_TRAINED = 300, 20_000  # and those searched for shared stretches
_STRETCH_DATES = 40  # the first dates of each that are searched
_SHARED_STRETCHES = 0.2  # the share of stretches, beyond twice chance, that gets a warning
_FEWEST_DAYS, _SHOCK_CORRELATION = 10, 0.3  # the least evidence of shocks on shared days
_DRIFT = 0.7  # the level drifts if its changes have less than this share of its variance


def telling_columns(record: Replayed, names: list[str]) -> list[str]:
    """A warning for each column that holds what its row's date could not know."""
    told = dict.fromkeys((names[i] for i in length_columns(record)), _LENGTH)
    told |= dict.fromkeys((names[i] for i in outcome_columns(record)), _OUTCOME)
    return [
        f"The column {name!r} gives away {what}. Unless it is truly known on its row's date, "
        "the values reported here are too high. Leave it out, by naming the other columns with "
        "columns=[...]."
        for name, what in (_ordering_columns(record, names) | told).items()
    ]


def _ordering_columns(record: Replayed, names: list[str]) -> dict[str, str]:
    """Columns that order episodes of one date as their futures do, far better than the reward."""
    rng = np.random.default_rng(0)
    one, other = rng.integers(len(record.lengths), size=(2, _PAIRS))
    shorter = np.minimum(record.lengths[one], record.lengths[other])
    one, other, shorter = (part[(shorter > 1) & (one != other)] for part in (one, other, shorter))
    if not len(one):
        return {}
    t, found = rng.integers(shorter - 1), dict[str, str]()
    ahead = [_futures(record, episodes, t) for episodes in (one, other)]
    today = np.sign(record.reward(t, one) - record.reward(t, other))
    shown = [record.observe(t, episodes) for episodes in (one, other)]
    kinds = [len(np.unique(column)) for column in shown[0].T]
    is_fixed = (shown[0] == record.observe(record.lengths[one] - 1, one)).all(axis=0)
    # A column of tomorrow's price tells the future only through its difference from today's.
    leaders = [(i, j) for i, j in _leaders(record, one, t) if kinds[i] > _COARSE]
    sources = [*range(len(kinds)), *(i for i, _ in leaders)]
    signs = np.sign(_with_leads(shown[0], leaders) - _with_leads(shown[1], leaders))
    close = _ClosePairs(record, leaders)
    for what in ahead[0]:
        later = np.sign(ahead[0][what] - ahead[1][what])
        for k, (i, sign) in enumerate(zip(sources, signs.T, strict=True)):
            is_coarse = kinds[i] <= _COARSE
            if names[i] in found or (is_coarse and _is_a_grade(sign, later, kinds[i], is_fixed[i])):
                continue
            told = np.flatnonzero(sign * later)
            sides = (np.where(sign[told] * side > 0, one[told], other[told]) for side in (1, -1))
            errors = _discord(sign[told], later[told])
            if (
                errors <= _NEAR_PERFECT * len(told)
                and min(map(len, map(np.unique, sides))) >= _FEWEST
                and _discord(today[told], later[told]) >= _TIMES_WORSE * errors + _ERRORS_MORE
                and (
                    np.mean(later == 0) <= _RARE
                    or _ties_with(sign, later)
                    or close.are_ordered(k, what)
                )
            ):
                found[names[i]] = what.partition(":")[0]
    return found


def _is_a_grade(signs: Array, later: Array, kinds: int, is_fixed: bool) -> bool:
    """Whether a column of few values may be honest, however well it orders the pairs."""
    # An honest grade may rule a future out. One computed from the future also ties when that ties.
    if not _ties_with(signs, later):
        return True
    # One make may always outlast another, but units of the same make still differ in their futures.
    settles = np.sum(later[signs == 0] != 0) <= _NEAR_PERFECT * np.sum(signs == 0)
    return is_fixed and (kinds <= _FEW_KINDS or not settles)


def _ties_with(signs: Array, later: Array) -> bool:
    """Whether the column ties on nearly every pair whose futures tie."""
    return bool(np.sum(signs[later == 0] != 0) <= _NEAR_PERFECT * np.sum(signs != 0))


def _with_leads(values: Array, leaders: list[tuple[int, int]]) -> Array:
    """`values`, with a column added for the difference within each pair of `leaders`."""
    return np.column_stack([values, *(values[:, i] - values[:, j] for i, j in leaders)])


@dataclass
class _ClosePairs:
    """Episodes of one date that are neighbours in the order of a column.

    A good sensor tells an episode that is about to fail from one picked at random. Only a leak also
    tells it from the episode that looks most like it.
    """

    record: Replayed
    leaders: list[tuple[int, int]]

    @cached_property
    def _drawn(self) -> tuple[Array, Array, dict[str, Array]]:
        """The group of each drawn row, its values, and its futures."""
        rng, record = np.random.default_rng(0), self.record
        dates = rng.permutation(record.lengths.max() - 1)[:_CLOSE_DATES]
        running = (np.flatnonzero(record.lengths > t + 1) for t in dates)
        groups = [rng.choice(own, min(len(own), _CLOSE_EPISODES), replace=False) for own in running]
        group = np.repeat(np.arange(len(groups)), list(map(len, groups)))
        episodes, t = np.concatenate(groups), dates[group]
        values = _with_leads(record.observe(t, episodes), self.leaders)
        return group, values, _futures(record, episodes, t)

    def are_ordered(self, column: int, what: str) -> bool:
        group, values, futures = self._drawn
        order = np.lexsort((values[:, column], group))
        is_pair = (np.diff(group[order]) == 0) & (np.diff(values[order, column]) != 0)
        later = np.sign(np.diff(futures[what][order]))[is_pair]
        later = later[later != 0]
        return len(later) >= _FEWEST_CLOSE and _discord(abs(later), later) <= _NEAR_PERFECT * len(
            later
        )


def _leaders(record: Replayed, episodes: Array, t: Array) -> list[tuple[int, int]]:
    """Pairs of columns of which the first shows today what the second will show later."""
    found, today = set(), record.observe(t, episodes)[:, :_PAIRED]
    for lag in (1, *_LAGS):
        rows = np.flatnonzero(t + lag < record.lengths[episodes])[:_LEAD_ROWS]
        later = record.observe(t[rows] + lag, episodes[rows])[:, :_PAIRED]
        matches = np.sum(today[rows, :, None] == later[:, None], axis=0)
        equal = matches > _LEAD_SHARE * max(len(rows), _FEWEST_LEAD_ROWS)
        found |= {(i, j) for i, j in np.argwhere(equal & ~equal.diagonal()).tolist()}
    return sorted(found)


def _discord(signs: Array, later: Array) -> float:
    """The pairs in the wrong order, or in the right one if those are fewer. A tie is half wrong."""
    return (len(signs) - abs(float(signs @ later))) / 2


def _futures(record: Replayed, episodes: Array, t: Array) -> dict[str, Array]:
    """Facts about each episode's future after its date `t`, by the words that a warning uses."""
    last, now = record.lengths[episodes] - 1, record.reward(t, episodes)
    starts = record.firsts[episodes] + t + 1
    rests = [record.rewards[i : i + n] for i, n in zip(starts, last - t, strict=True)]
    best = np.array([rest.max() for rest in rests])
    rewards = {
        "the next reward": record.reward(t + 1, episodes),
        "the last reward": record.reward(last, episodes),
    }
    if isinstance((record.layout or {}).get("amounts", {}).get("running_reward"), str):
        del rewards["the next reward"]  # today's row rightly tells what is paid until the next
    rewards |= {f"the reward {lag} dates on": record.reward(t + lag, episodes) for lag in _LAGS}
    rewards |= {
        "the best reward to come": best,
        "the best reward from today on": np.maximum(best, now),
    }
    whole = zip(record.firsts[episodes], last + 1, strict=True)
    peaks = np.array([record.rewards[i : i + n].argmax() for i, n in whole])
    age, end = ages_of(record, t, episodes), ages_of(record, last, episodes)
    return {  # What follows a colon only keeps the keys apart.
        _LENGTH: last,
        f"{_LENGTH}: in all": end,
        f"{_LENGTH}: from today": end - age,
        f"{_LENGTH}: as a share": age / np.where(end > 0, end, 1),
        **rewards,
        **{f"the change to {what}": values - now for what, values in rewards.items()},
        "the episode's best reward": record.reward(peaks, episodes),
        "the date of the best reward": peaks,
    }


def overlap_of(record: Replayed) -> int:
    """How many consecutive episodes share a row, if they are sliding windows, or else 1."""
    n, length = len(record.lengths), int(np.median(record.lengths))
    whole = np.flatnonzero(record.lengths[:-1] == record.lengths[1:])
    whole = whole[record.lengths[whole] == length]
    if length < 5 or len(whole) < max(n // 2, _FEWEST):
        return 1
    picked = whole[np.linspace(0, len(whole) - 1, _OVERLAP_PAIRS).astype(int)]
    dates = np.arange(length)

    def changes(episodes: Array) -> Array:
        rewards = np.diff(record.reward(dates, episodes[:, None]))
        values = np.diff(record.observe(dates, episodes[:, None])[..., :4], axis=1)
        return np.concatenate([rewards[None], np.moveaxis(values, 2, 0)])

    own, following, unrelated = changes(picked), changes(picked + 1), changes(np.roll(picked, 13))
    for step in range(1, length - 3):
        alike = [_alike(own[..., step:], other[..., :-step]) for other in (following, unrelated)]
        if ((alike[0] > _NEIGHBOURS_ALIKE) & (alike[1] < _OTHERS_ALIKE)).any():
            return -(-length // step)
    return 1


def _alike(one: Array, other: Array) -> Array:
    """The share of pairs that move together in each column, whatever their scale."""
    one, other = (x - x.mean(axis=2, keepdims=True) for x in (one, other))
    sizes = np.linalg.norm(one, axis=2) * np.linalg.norm(other, axis=2)
    return np.mean(np.sum(one * other, axis=2) > _ALIKE * sizes, axis=1)


def repeated_episodes(record: Replayed) -> list[str]:
    scored = record.marks(record.scored[:_REPEAT_SCORED])
    if not (twins := len(scored & record.marks(record.trained[-_REPEAT_TRAINED:]))):
        return []
    return [
        f"{twins:,} of the held-out episodes are copies of training ones, which makes the policy "
        "look better than it is. Keep each episode once."
    ]


def shared_stretches(record: Replayed) -> list[str]:
    """A warning, if held-out episodes repeat stretches of training ones, up to scale."""
    dates = np.arange(min(int(np.median(record.lengths)), _STRETCH_DATES))

    def shapes(episodes: Array) -> Array:
        changes = np.diff(record.reward(dates, episodes[:, None]))
        with np.errstate(all="ignore"):
            turns = np.arctan(changes[:, 1:] / changes[:, :-1]).round(5)
        return turns[:, :-2] + 1j * (turns[:, 1:-1] + 1e5 * turns[:, 2:])

    if len(dates) < 6:
        return []
    scored = shapes(record.scored[:_STRETCH_SCORED])
    trained = shapes(record.trained[-_STRETCH_TRAINED:])
    # Chance would repeat a stretch as often at the same date as at any other.
    by_chance = sum(np.isin(*pair).mean() for pair in zip(scored.T, trained.T, strict=True))
    if np.isin(scored, trained).mean() < _SHARED_STRETCHES + 2 * by_chance:
        return []
    return [
        "Held-out episodes share stretches with training ones, as windows of one series do, which "
        "makes the policy look better than it is. Give the windows oldest first, or use "
        "Recorded.from_series."
    ]


def shared_shocks(record: Replayed, days: Array) -> list[str]:
    """A warning, if the reward's changes on a calendar day are alike on both sides of the split."""
    day, sides = np.unique(days, return_inverse=True)[1], np.zeros((2, len(record.lengths)))
    sides[0, record.trained] = sides[1, record.scored] = 1
    weights = np.repeat(sides, record.lengths, axis=1)
    weights[:, record.firsts] = 0
    changes = np.diff(record.rewards, prepend=0.0)
    counts, sums = (np.array([np.bincount(day, w * x) for w in weights]) for x in (1, changes))
    if (both := np.flatnonzero(counts.all(axis=0))).size < _FEWEST_DAYS:
        return []
    one, other = np.diff(sums[:, both] / counts[:, both])  # a slow trend is no shock
    least = max(_SHOCK_CORRELATION, 4 / len(one) ** 0.5)  # or four standard errors
    if not one.std() * other.std() or np.corrcoef(one, other)[0, 1] < least:
        return []
    return [
        "Training and held-out episodes run on the same days and move together, so the policy may "
        "have learned those days, and the standard errors are too small. Use episodes that follow "
        "one another, or windows of one series."
    ]


def drifting_level(record: Replayed) -> list[str]:
    """A warning, if windows that do not even overlap begin with much the same reward."""
    first, lag = record.rewards[record.firsts], 2 * record.overlap
    if len(first) < 4 * lag or np.var(first[lag:] - first[:-lag]) >= _DRIFT * np.var(first):
        return []
    return [
        "The reward's level drifts along the series, so values hold only for the held-out stretch, "
        "and their standard errors are too small. Judge the policy by its lead over the best "
        "fixed date, or make the reward the change since the window began."
    ]
