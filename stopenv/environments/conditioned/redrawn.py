"""The problem of an env whose unshown draws are redrawn, and the search that sets it up."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from stopenv.core.process import Workload
from stopenv.environments.conditioned.carriers import Address, differences
from stopenv.environments.conditioned.redraws import Redraws
from stopenv.environments.conditioned.schedule import EXTREME, NEVER, find_schedule
from stopenv.environments.conditioned.shadows import Shadow, hides_more
from stopenv.environments.conditioned.snapshots import Snapshots
from stopenv.environments.conditioned.supply import Unsupplied
from stopenv.environments.conditioned.tapes import Order, Tape, TapePlayer, uniforms
from stopenv.environments.ordinary.batching import Episodes, OrdinaryProblem, Place, gather
from stopenv.environments.ordinary.sources import Copies
from stopenv.problems.episodic import ENDED
from stopenv.runtime.seeds import Seed

# The share of the effort's time. It is more than copies get, since a redraw costs several steps.
_SHARE = 1.5
_TRIALS = (12, 160)  # the fewest and the most shadows that look for something hidden
_EPISODES_PER_TRIAL = 20  # the rough cost of one shadow, in episodes
_COMPARED = 24  # the pairs of resets that show which attributes carry unshown draws
_AUDITED_STEPS = 400  # carriers must agree with replays for this many steps before use
_TRIED_STEPS, _MOST_FAILURES = 200, 0.02  # floating draws are not redrawn if more steps fail
# How many values of a lone floating draw are scanned, and at which dates.
_SCANNED, _SCANNED_DATES = 48, (0, 1, 2, 4, 8)


class RedrawnProblem(OrdinaryProblem):
    source: Redraws
    needs_the_env = False

    @property
    def workload(self) -> Workload:
        return replace(super().workload, share=_SHARE)

    def timed_costs(self) -> tuple[float, float]:
        """The timings are of single steps, and a replay takes one for each date so far."""
        replayed = 2 if self.source.carriers is not None else 2 + self.horizon / 2
        step, stops = super().timed_costs()
        return step * replayed, stops + step * replayed * self.trials * len(self.driver.stops)

    def concealed(self, t: int, state: Episodes, before: Episodes | None, seed: Seed) -> Episodes:
        rng, places = seed.rng("shadows", t), []
        with self.source.session(streams := int(rng.integers(2**63))):
            for i, place in enumerate(state.places):
                past = before.places[i].handle if before else None
                shadow = None
                if not place.row[ENDED]:
                    shadow = Shadow(self.source, past, place.row).matched(rng)
                    shadow = past if shadow.rows[-1][ENDED] else shadow  # a match has failed
                payoffs = place.payoffs if self.reward_is_settled else None
                places.append(Place(shadow, place.row, streams, payoffs))
        return gather(places)


def redraws_of(
    copies: Copies, horizon: int, episodes: float, seed: Seed, seems_observed: bool
) -> tuple[Redraws, bool] | None:
    """Return a source that redraws and whether it leaves nothing hidden, or None.

    Each part of the search may take the time of so many `episodes`. If the probe found nothing
    hidden (`seems_observed`), there is a source only if some draw is found to matter before it has
    shown.
    """
    loose = None
    for order in Order:
        player, rng = TapePlayer(copies, order), seed.rng(order.name)
        if (schedule := find_schedule(player, horizon, episodes, rng)) is None:
            break
        source = Redraws(player, schedule, horizon)
        if seems_observed and not (schedule.draws_ahead or stops_read_unshown_draws(source, rng)):
            return None
        if source.lone is not None and not _allows_an_interval(source, source.lone, rng):
            source.lone = None
        if schedule.is_floating.any() and _often_fails(source, rng):
            source = Redraws(player, schedule.without_floating(), horizon)
        elif not hides_more(source, int(np.clip(episodes / _EPISODES_PER_TRIAL, *_TRIALS)), rng):
            return _with_carriers(source, rng), True
        if loose is None or _lateness(source) > _lateness(loose):
            loose = Redraws(player, schedule.without_floating(), horizon)
        if len(schedule.dates) <= player.rng.length_for(1):  # there is nothing to order
            break
    return None if loose is None else (_with_carriers(loose, seed.rng("carriers")), False)


def stops_read_unshown_draws(source: Redraws, rng: np.random.Generator) -> bool:
    """Whether what a stop pays changes when the draws that have never shown go to an extreme."""
    schedule, player = source.schedule, source.player
    if not len(hidden := np.flatnonzero(schedule.dates[:-1] == NEVER)):
        return False
    with source.session(0):
        for t in np.linspace(0, source.horizon, _COMPARED).round().astype(int).tolist():
            tape, numbers = schedule.fresh(t, rng), uniforms(rng, schedule.step_length).tolist()
            rows = [row for row in player.rows(tape) if not row[ENDED]]
            for action in source.driver.stops:
                paid, first = set(), tape.first.copy()
                for values in (tape.first[hidden], EXTREME, 1 - EXTREME):
                    first[hidden] = values
                    env = player.replayed(Tape(first, tape.steps[: len(rows) - 1]), rows)
                    if env is not None:
                        paid.add(player.stop(env, action, numbers))
                if len(paid) > 1:
                    return True
    return False


def _lateness(source: Redraws) -> int:
    """Count the dates on which some draw first shows. With more, a state knows less in advance."""
    return len(set(source.schedule.dates.tolist()) - {NEVER})


def _walk(source: Redraws, steps: int, rng: np.random.Generator) -> None:
    """Take about so many steps, in whole episodes, and try a stop at each date."""
    with source.session(0):
        while steps > 0:
            taped, row = source.start(rng)
            while not row[ENDED]:
                source.pay(taped, source.driver.stops[steps % len(source.driver.stops)], rng)
                steps -= 1
                if len(taped.rows) > source.horizon:
                    break
                taped, row = source.advance(taped, row, rng)


def _allows_an_interval(source: Redraws, place: int, rng: np.random.Generator) -> bool:
    """Whether the values of this draw that fit a history form an interval, as a threshold's do.

    If they are scattered, shrinking a bracket would close in on the true value.
    """
    player, values = source.player, (np.arange(_SCANNED) + 0.5) / _SCANNED
    with source.session(0):
        for t in _SCANNED_DATES:
            tape = source.schedule.fresh(min(t, source.horizon), rng)
            rows = [row for row in player.rows(tape) if not row[ENDED]]
            first, allowed = tape.first.copy(), []
            for value in values:
                first[place] = value
                allowed.append(player.replayed(Tape(first, tape.steps[: len(rows) - 1]), rows))
            if np.count_nonzero(np.diff([env is not None for env in allowed])) > 2:
                return False
    return True


def _often_fails(source: Redraws, rng: np.random.Generator) -> bool:
    _walk(source, _TRIED_STEPS, rng)
    return source.failures > _MOST_FAILURES * _TRIED_STEPS


def _with_carriers(source: Redraws, rng: np.random.Generator) -> Redraws:
    """`source`, with its carriers if moving them does just what a replay does."""
    schedule, player = source.schedule, source.player
    # Only a replay tells whether a redraw of floating draws is accepted.
    if schedule.is_floating.any() or not source.keeps_envs:
        return source
    found, unshown = set[Address](), schedule.unshown(0)
    snapshots = Snapshots(player.copies.copier)
    source.audits_all = True
    with suppress(Exception, Unsupplied):
        with source.session(0):
            for extreme in [None] * _COMPARED + [EXTREME, 1 - EXTREME]:
                first, other = uniforms(rng, (2, len(schedule.dates)))
                env = player.start(first)[0]
                first[unshown] = extreme or other[unshown]
                found |= set(differences(env, player.start(first)[0], snapshots))
        source.carriers = sorted(found, key=repr)
        _walk(source, _AUDITED_STEPS, rng)
        source.audits_all = False
        return source
    source.carriers = None
    return source
