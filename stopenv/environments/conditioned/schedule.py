"""When each draw of `reset` first shows, as found by changing one draw at a time.

The schedule is the same for every episode, so it cannot depend on a hidden value. A mistake in it
makes redraws fail, which loosens the bound and leaves it valid.
"""

from dataclasses import dataclass, replace
from itertools import cycle

import numpy as np

from stopenv.environments.conditioned.supply import Unsupplied
from stopenv.environments.conditioned.tapes import Tape, TapePlayer, uniforms
from stopenv.environments.ordinary.driver import Row
from stopenv.problems.episodic import ENDED
from stopenv.runtime.states import Array

NEVER = np.iinfo(np.int64).max
_MOST_FIRST, _MOST_STEP = 4_096, 64  # the draws of a reset and of a step that a tape may hold
_COUNTED = 12  # the episodes whose draws are counted
_ROUNDS = (3, 36)  # the fewest and the most episodes on which each draw is changed
_SURE = 6  # a draw that shows this often, always on one date, is tested no further
EXTREME = 1e-12  # so far a quantile reveals a draw that seldom matters
_CHANGES = 6  # so many changed episodes cost as much as one on copies, since they copy nothing
_PATIENCE = 6  # the fewest rounds may take this many times the time allowed
_CLIMBS = 2  # for each draw and date, the changes that are tried to make an episode last longer


@dataclass(frozen=True)
class Schedule:
    """The date on which each draw of `reset` first affects an observation or a reward.

    A *floating* draw, such as a hidden threshold, shows on a date that depends on the episode.
    """

    dates: Array  # the first date on which each number of the tape of `reset` was seen to show
    is_floating: Array
    is_normal: Array  # whether the number makes a normal draw, which has better quadrature
    step_is_normal: Array  # the same for the tape of a step
    scales: Array  # the standard deviation of each column of a row

    @property
    def step_length(self) -> int:
        return len(self.step_is_normal)

    @property
    def draws_ahead(self) -> bool:
        """Whether some draw of `reset` shows after date 0."""
        return bool(((self.dates > 0) & (self.dates < NEVER) | self.is_floating).any())

    def unshown(self, t: int) -> Array:
        """The places on the tape that are redrawn at date `t`."""
        return np.flatnonzero((self.dates > t) | self.is_floating)

    def due(self, t: int) -> Array:
        """The places that show at date `t`, and are kept from then on."""
        return np.flatnonzero((self.dates == t) & ~self.is_floating)

    def without_floating(self) -> "Schedule":
        return replace(self, is_floating=np.zeros_like(self.is_floating))

    def fresh(self, horizon: int, rng: np.random.Generator) -> Tape:
        return _fresh(len(self.dates), self.step_length, horizon, rng)


def _fresh(first: int, step: int, horizon: int, rng: np.random.Generator) -> Tape:
    return Tape(uniforms(rng, first), tuple(uniforms(rng, (horizon, step)).tolist()))


def find_schedule(
    player: TapePlayer, horizon: int, episodes: float, rng: np.random.Generator
) -> Schedule | None:
    """The schedule, or None if it would take far longer to find than so many `episodes`.

    It raises `Unsupplied` if a tape does not fix an episode.
    """
    is_normal, step_is_normal, rows = _counted(player, horizon, rng)
    first, step = len(is_normal), len(step_is_normal)
    if (affordable := _CHANGES * episodes / first) * _PATIENCE < _ROUNDS[0]:
        return None
    rounds = int(np.clip(affordable, *_ROUNDS))
    seen: list[list[int]] = [[] for _ in range(first)]
    with player.session(0):
        climbs = _CLIMBS * (first + horizon)
        for _, extreme in zip(range(rounds), cycle([None, EXTREME, 1 - EXTREME])):
            pending = [
                p for p, dates in enumerate(seen) if len(dates) < _SURE and len(set(dates)) < 2
            ]
            if pending in ([], [first - 1]) and first <= _MOST_FIRST:  # the last is a mere spare
                break
            tape = _fresh(first, step, horizon, rng)
            tape, own = _lengthened(player, tape, min(climbs, int(episodes / rounds)), rng)
            for place in pending:
                changed = tape.first.copy()
                changed[place] = extreme or uniforms(rng, ())
                seen[place] += first_difference(player, tape._replace(first=changed), own)
    return Schedule(
        np.array([min(dates, default=NEVER) for dates in seen]),
        np.array([len(set(dates)) > 1 for dates in seen]),
        is_normal,
        step_is_normal,
        np.where(np.ptp(rows, axis=0) > 0, np.std(rows, axis=0), 1.0),
    )


def first_difference(player: TapePlayer, tape: Tape, rows: list[Row]) -> list[int]:
    """The first date on which the episode of `tape` differs from `rows`, if there is one."""
    same = 0
    try:
        for (_, row), expected in zip(player.play(tape), rows, strict=False):
            if row != expected:
                return [same]
            same += 1
    except Exception:  # the env fails on an extreme draw, which has then been used
        return [same]
    return []


def _counted(
    player: TapePlayer, horizon: int, rng: np.random.Generator
) -> tuple[Array, Array, list[Row]]:
    """Mark which numbers make normal draws in a reset's tape and a step's, and give some rows."""
    reader, first, step, episodes = player.rng, 0, 0, []
    with player.session(1), reader.noting_normals() as normals:
        for _ in range(_COUNTED):
            tape = _fresh(reader.length_for(_MOST_FIRST), _MOST_STEP + 1, horizon, rng)
            episodes.append((tape, rows := list[Row]()))
            for _, row in player.play(tape):
                player.require_supplied()
                if rows:
                    step = max(step, _MOST_STEP - reader.left)
                else:
                    first = max(first, _MOST_FIRST - reader.left)
                rows.append(row)
    with player.session(2):  # any other stream now gives other draws
        if any(player.rows(tape) != rows for tape, rows in episodes[::-1]):
            raise Unsupplied
    firsts = [tape.first[: reader.length_for(first)] for tape, _ in episodes]
    steps = [numbers[: step + 1] for tape, _ in episodes for numbers in tape.steps]
    shown = [row for _, rows in episodes for row in rows]
    of_first, of_step = (np.isin(part, normals).any(axis=0) for part in (firsts, steps or [[0.0]]))
    return np.array(of_first), np.array(of_step), shown


def _lengthened(
    player: TapePlayer, tape: Tape, tries: int, rng: np.random.Generator
) -> tuple[Tape, list[Row]]:
    """Search for a tape with a longer episode, since few episodes would reach the late draws."""
    rows = player.rows(tape)
    for _ in range(tries):
        if len(rows) > len(tape.steps) or not rows[-1][ENDED]:
            break
        first, steps = tape.first.copy(), list(tape.steps)
        first[rng.integers(len(first))] = uniforms(rng, ())
        steps[len(rows) - 2] = uniforms(rng, len(steps[0])).tolist()
        if len(longer := player.rows(other := Tape(first, tuple(steps)))) >= len(rows):
            tape, rows = other, longer
    return tape, rows
