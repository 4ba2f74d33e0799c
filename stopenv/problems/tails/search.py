"""A short trial that chooses how to sample a problem, with no help from the problem.

It only ever costs accuracy: each sampler checks what it assumes on the run's own batches.
"""

import warnings
from dataclasses import replace
from itertools import cycle

from stopenv.problems.effort import Sizes
from stopenv.problems.simulator import Simulator
from stopenv.problems.tails import setbacks
from stopenv.problems.tails.bench import Bench
from stopenv.problems.tails.bending import BentGenerator
from stopenv.problems.tails.by_group import ByGroup
from stopenv.problems.tails.by_row import ByOutcome, ByRow, lists_few_outcomes
from stopenv.problems.tails.drifts import with_drifts
from stopenv.problems.tails.plan import Tails
from stopenv.problems.tails.pushes import rare_events
from stopenv.problems.tails.sampler import move
from stopenv.problems.tails.setbacks import ExtremeFailure, Misrouted, OwnFault, Setback
from stopenv.problems.tails.sites import LOOP, Line, SiteListener, sites_of
from stopenv.problems.tails.smoothness import suits_frames
from stopenv.runtime import states
from stopenv.runtime.seeds import Seed
from stopenv.runtime.states import State
from stopenv.runtime.workers import Workers

_PATHS = 23  # that show how a problem draws
_MOST_PLACES, _MOST_GROUPED_PLACES = 512, 24  # each grouped place takes calls of its own
_MOST_GROUPED_ENDS, _MOST_GROUPED_DRIFTS = 8, 3
_ALONE = 96  # single steps, over all dates, that show what one path takes from each call

_UNSEEN = "An event that is too rare for the paths to meet is then missing from both bounds."
_UNSTEERED = (
    "{name} makes some draws that cannot be importance-sampled, such as those of `multinomial`, "
    f"single numbers in a loop, or those of a generator of its own. {_UNSEEN} If it has such an "
    "event, draw it with `random`, `choice` or `binomial`, a row to a path."
)
_UNWEIGHTED = (
    "{name} has a rare event that matters and that could not be importance-sampled, so the "
    "interval may miss the optimum. Give each path one row of each draw, as in "
    "rng.random(len(state)), or pay the event's expected cost in place of drawing it."
)
_FAILED = f"Rare events were not importance-sampled, since {{cause}}. {_UNSEEN}"


def find_tails(simulator: Simulator, sizes: Sizes, seed: Seed, workers: Workers) -> Tails:
    """The plan for a run, which leaves out whatever set back an earlier attempt at it."""
    if not simulator.continues or not simulator.horizon:
        return Tails(ByGroup())
    work = sizes.paths * sizes.inner + sizes.evaluation_paths * sizes.evaluation_inner
    bench, earlier = Bench(simulator.plain.again(), work, seed, workers), list(setbacks.earlier())
    in_the_run = len(earlier)
    while True:
        try:
            with setbacks.on_extreme_draws(), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                tails = _plan(bench, earlier)
        except Setback as setback:
            if len(earlier) < in_the_run + 3:
                earlier.append(setback)
                continue
            tails = Tails(ByGroup(), is_random=True)  # the run will show the error itself
        return _explained(tails, bench.simulator.name, earlier, in_the_run)


def _plan(bench: Bench, earlier: list[Setback]) -> Tails:
    """The first misrouting rules out rows, the second groups, and a failure extreme draws."""
    misrouted = sum(isinstance(setback, Misrouted) for setback in earlier)
    steers = misrouted == len(earlier)
    if misrouted:
        return _grouped(bench) if steers and misrouted == 1 else Tails(ByGroup(), is_random=True)
    tails, path, is_whole = _by_rows(bench)
    if not steers:
        return replace(tails, places=0)
    if tails.places:
        tails = _searched(bench, tails, path)
    if is_whole:
        return tails
    # Draws that belong to no row are left plain, unless they hold a rare event.
    try:
        grouped = _grouped(bench)
    except Misrouted:
        return replace(tails, notes=(*tails.notes, _UNSTEERED))
    found, more = ((len(plan.stretches), bool(plan.drifts)) for plan in (tails, grouped))
    if not tails.draws or any(mine < other for mine, other in zip(found, more, strict=True)):
        return grouped
    return replace(tails, notes=tails.notes + grouped.notes, warnings=grouped.warnings)


def _by_rows(bench: Bench) -> tuple[Tails, list[State], bool]:
    """A plan with nothing found yet, some usual paths, and whether it steers all the draws."""
    simulator, rng = bench.simulator, bench.seed.rng("census")
    sampler = (ByOutcome if lists_few_outcomes(simulator) else ByRow)(verifying=False)
    loops = bool(simulator.episodic or simulator.traits.one_at_a_time)
    path, counts, is_whole, state = [], [], True, None
    for t in range(simulator.horizon + 1):
        scores = rng.standard_normal((_PATHS, _MOST_PLACES))
        bent = BentGenerator(rng, scores, sampler.regular_draws(simulator))
        untouched = rng.bit_generator.state  # which any draw that it cannot steer would change
        state = sampler.step(simulator, t, states.copy(state) if t else None, _PATHS, bent)
        path.append(state)
        counts.append(min(bent.dimensions_used, _MOST_PLACES))
        is_whole &= loops or rng.bit_generator.state == untouched or counts[-1] == _MOST_PLACES
    draws = max(counts[1:])
    places = draws if loops else max(counts)  # a loop reserves more draws than it takes
    sampler, is_random = replace(sampler, verifying=True), bool(draws) or not is_whole
    return Tails(sampler, places, draws, is_random=is_random), path, is_whole


def _searched(bench: Bench, tails: Tails, path: list[State]) -> Tails:
    """The plan by rows. A problem that fails in far states is searched from usual ones alone."""
    try:
        events = rare_events(bench, tails, far=True)
        explored = tuple(range(tails.places))
        found = replace(events.added_to(tails, events.depths), explored=explored)
        found = with_drifts(bench, found, explored, events.walking)
        if found.matter:
            return found
        rng = bench.seed.rng("frames")
        return replace(
            found, smooth=suits_frames(bench.simulator, path, tails.draws, tails.sampler, rng)
        )
    except OwnFault:
        raise
    except ExtremeFailure as failure:
        events = rare_events(bench, tails, far=False)
        note = f"Far states were not explored, since the problem fails there ({failure}). {_UNSEEN}"
        return replace(events.added_to(tails, events.depths), notes=(note,))


def _grouped(bench: Bench) -> Tails:
    """The plan by groups. Each steered place multiplies the groups, so only one may drift."""
    sampler, is_whole = _by_groups(bench)
    tails = Tails(sampler, sampler.places, is_random=True, notes=(_UNSTEERED,) * (not is_whole))
    if not sampler.places:
        return tails
    events, moving = rare_events(bench, tails, far=True), sampler.stepping(bench.simulator, 0)
    weighable = [*moving, *sampler.weighable([0])]
    ends = sorted(events.depths, key=lambda end: end not in events.unseen)
    ends = [end for end in ends if end // 2 in weighable][:_MOST_GROUPED_ENDS]
    tails = events.added_to(tails, ends)
    # What a loop draws after its first call is left plain, and may hold the same event.
    looping = {p for site in sampler.sites.values() if site.calls == LOOP for p in site.places}
    missed = events.unseen - {end for end in ends if end // 2 not in looping}
    calm = [place for place in moving if place not in tails.stretches]
    tails = replace(tails, explored=tuple(calm[:1]), warnings=(_UNWEIGHTED,) * bool(missed))
    for place in moving[:_MOST_GROUPED_DRIFTS]:
        if (found := with_drifts(bench, tails, (place,), events.walking)).drifts:
            return replace(found, explored=())
    return tails


def _by_groups(bench: Bench) -> tuple[ByGroup, bool]:
    """The sampler, and whether it knows all the draws."""
    simulator, rng = bench.simulator, bench.seed.rng("sites")
    batches, alone, is_whole = list[SiteListener](), list[list[SiteListener]](), True
    fewest, known = max(_ALONE // simulator.horizon, 2), set[Line]()
    for t, state in enumerate([None, *simulator.path(_PATHS, rng)[:-1]]):
        batches.append(SiteListener(rng))
        untouched = rng.bit_generator.state
        move(simulator, t, states.copy(state) if t else None, _PATHS, batches[t])
        is_whole &= rng.bit_generator.state == untouched
        # A line that is new may be one that few paths call.
        lines = {line for line, _ in batches[t].shapes}
        count, known = fewest if lines <= known else 2 * _PATHS, known | lines
        alone.append([SiteListener(rng) for _ in range(count)])
        for row, listener in zip(cycle(rng.permutation(_PATHS)[:, None]), alone[t]):
            move(simulator, t, states.take(state, row) if t else None, 1, listener)
    heard = sites_of(batches, _PATHS, alone)
    sites = {key: site for key, site in heard.items() if site.places.stop <= _MOST_GROUPED_PLACES}
    return ByGroup(sites), is_whole and len(sites) == len(heard)


def _explained(tails: Tails, name: str, earlier: list[Setback], in_the_run: int) -> Tails:
    """With what the reader should know. What fails only in the run was needed, so it warns."""
    notes, warned = (
        [text.replace("{name}", name) for text in texts] for texts in (tails.notes, tails.warnings)
    )
    misrouted = [setback for setback in earlier if isinstance(setback, Misrouted)]
    if misrouted:
        notes.append(
            f"In {name}, {misrouted[0]}, so its inner samples are spread less evenly and the "
            "interval is wider. For a narrower one, compute row i from row i of each draw."
        )
    for index, setback in enumerate(earlier):
        if isinstance(setback, OwnFault):
            cause = f"stopenv itself failed on them, which is a fault to report ({setback})"
        elif isinstance(setback, ExtremeFailure):
            cause = f"the run fails on extreme draws ({setback})"
        elif setback is misrouted[0]:
            continue
        else:
            cause = f"in {name} {setback}"
        is_grave = index < in_the_run or isinstance(setback, OwnFault)
        (warned if is_grave else notes).append(_FAILED.replace("{cause}", cause))
    return replace(tails, notes=tuple(notes), warnings=tuple(warned))
