"""A short trial that chooses how to sample a problem, with no help from the problem.

A wrong choice costs only accuracy, since each sampler checks its assumptions on the run's batches.
"""

import warnings
from dataclasses import replace
from itertools import cycle

from stopenv.core.budget.sizes import Sizes
from stopenv.core.process import Process
from stopenv.runtime import states
from stopenv.runtime.seeds import Seed
from stopenv.runtime.states import State
from stopenv.runtime.workers import Workers
from stopenv.sampling.importance import setbacks
from stopenv.sampling.importance.bench import Bench
from stopenv.sampling.importance.by_group import ByGroup
from stopenv.sampling.importance.by_row import ByOutcome, ByRow
from stopenv.sampling.importance.drifts import with_drifts
from stopenv.sampling.importance.generators import ProposalGenerator
from stopenv.sampling.importance.plan import SamplingPlan
from stopenv.sampling.importance.pushes import rare_events
from stopenv.sampling.importance.sampler import move
from stopenv.sampling.importance.setbacks import (
    ExtremeFailure,
    Misrouted,
    OwnFault,
    Setback,
    Unfaithful,
)
from stopenv.sampling.importance.sites import LOOP, Line, SiteListener, sites_of
from stopenv.sampling.importance.smoothness import suits_frames

_PATHS = 23  # the size of a batch that shows how a problem draws
# The draws of a step that a proposal may set, by rows and by groups. Each grouped place takes calls
# of its own.
_MOST_PLACES, _MOST_GROUPED_PLACES = 512, 24
# By groups: the most tails that get a proposal, and the most places that are tried for a drift.
_MOST_GROUPED_ENDS, _MOST_GROUPED_DRIFTS = 8, 3
_ALONE = 96  # single steps, over all dates, that show what one path takes from each call

_UNSEEN = "If an event is too rare to occur on the sampled paths, both bounds will miss it."
_PLAIN_DRAWS = (
    "{name} makes some random draws that cannot be importance-sampled, such as those of "
    f"`rng.multinomial`, single numbers in a loop, or those of a generator of its own. {_UNSEEN} "
    "Draw any such event with `rng.random`, `rng.choice` or `rng.binomial`, with one row for each "
    "path."
)
_UNWEIGHTED = (
    "{name} has a rare event that matters and that could not be importance-sampled, so the "
    "interval may miss the optimum. Give each path one row of each draw, as in "
    "rng.random(len(state)), or pay the event's expected cost in place of drawing it."
)
_FAILED = f"Rare events were not importance-sampled, since {{cause}}. {_UNSEEN}"
_RETRIES = 3  # the times that the search starts again after setbacks of its own


def find_sampling_plan(
    process: Process, sizes: Sizes, seed: Seed, workers: Workers
) -> SamplingPlan:
    """The plan for a run. It avoids whatever caused a setback in an earlier attempt."""
    if not process.continues or not process.horizon:
        return SamplingPlan(ByGroup(), is_random=process.workload.is_python and process.horizon > 0)
    work = sizes.paths * sizes.inner + sizes.evaluation_paths * sizes.evaluation_inner
    bench = Bench(process.plain.again(), work, seed, workers)
    earlier = [each for each in setbacks.earlier() if not isinstance(each, Unfaithful)]
    in_the_run = len(earlier)
    while True:
        try:
            with setbacks.on_extreme_draws(), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                sampling = _plan(bench, earlier)
        except Unfaithful:
            raise
        except Setback as setback:
            if len(earlier) < in_the_run + _RETRIES:
                earlier.append(setback)
                continue
            sampling = SamplingPlan(ByGroup(), is_random=True)  # the run will show the error itself
        return _explained(sampling, bench.process.name, earlier, in_the_run)


def _plan(bench: Bench, earlier: list[Setback]) -> SamplingPlan:
    """The best plan that the `earlier` setbacks still allow.

    The first `Misrouted` rules out `ByRow`, and the second rules out `ByGroup`. Any other failure
    rules out extreme draws.
    """
    misrouted = sum(isinstance(setback, Misrouted) for setback in earlier)
    allows_extremes = misrouted == len(earlier)
    if misrouted:
        if allows_extremes and misrouted == 1:
            return _grouped(bench)
        return SamplingPlan(ByGroup(), is_random=True)
    sampling, path, covers_all = _by_rows(bench)
    if not allows_extremes:
        return replace(sampling, places=0)
    if sampling.places:
        sampling = _searched(bench, sampling, path)
    if covers_all:
        return sampling
    # Draws that belong to no row are left plain, unless they hold a rare event.
    try:
        grouped = _grouped(bench)
    except Misrouted:
        return replace(sampling, notes=(*sampling.notes, _PLAIN_DRAWS))
    found, more = ((len(plan.tail_proposals), bool(plan.drifts)) for plan in (sampling, grouped))
    if not sampling.draws or any(mine < other for mine, other in zip(found, more, strict=True)):
        return grouped
    return replace(sampling, notes=sampling.notes + grouped.notes, warnings=grouped.warnings)


def _by_rows(bench: Bench) -> tuple[SamplingPlan, list[State], bool]:
    """A `ByRow` plan with no rare events yet, some usual paths, and whether it covers all draws."""
    process, rng = bench.process, bench.seed.rng("census")
    sampler = (ByOutcome if process.lists_few_outcomes() else ByRow)(verifying=False)
    loops = process.workload.loops
    path, counts, covers_all, state = [], [], True, None
    for t in range(process.horizon + 1):
        scores = rng.standard_normal((_PATHS, _MOST_PLACES))
        generator = ProposalGenerator(rng, scores, sampler.regular_draws(process))
        untouched = rng.bit_generator.state  # any draw that bypasses the scores changes this
        state = sampler.step(process, t, states.copy(state) if t else None, _PATHS, generator)
        path.append(state)
        counts.append(min(generator.dimensions_used, _MOST_PLACES))
        covers_all &= loops or rng.bit_generator.state == untouched or counts[-1] == _MOST_PLACES
    draws = max(counts[1:])
    places = draws if loops else max(counts)  # a loop reserves more draws than it takes
    sampler, is_random = replace(sampler, verifying=True), bool(draws) or not covers_all
    return SamplingPlan(sampler, places, draws, is_random=is_random), path, covers_all


def _searched(bench: Bench, sampling: SamplingPlan, path: list[State]) -> SamplingPlan:
    """Add rare events to a `ByRow` plan. If the problem fails in far states, they are left out."""
    try:
        events = rare_events(bench, sampling, far=True)
        explored = tuple(range(sampling.places))
        found = replace(events.added_to(sampling, events.depths), explored=explored)
        found = with_drifts(bench, found, explored, events.walking)
        if found.has_rare_events:
            return found
        rng = bench.seed.rng("frames")
        return replace(
            found, smooth=suits_frames(bench.process, path, sampling.draws, sampling.sampler, rng)
        )
    except OwnFault:
        raise
    except ExtremeFailure as failure:
        events = rare_events(bench, sampling, far=False)
        note = (
            "Unlikely states were not searched for rare events, since the problem's code fails "
            f"in them ({failure}). {_UNSEEN}"
        )
        return replace(events.added_to(sampling, events.depths), notes=(note,))


def _grouped(bench: Bench) -> SamplingPlan:
    """The `ByGroup` plan. Each binned place multiplies the groups, so only one may drift."""
    sampler, covers_all = _by_groups(bench)
    sampling = SamplingPlan(
        sampler, sampler.places, is_random=True, notes=(_PLAIN_DRAWS,) * (not covers_all)
    )
    if not sampler.places:
        return sampling
    events, moving = rare_events(bench, sampling, far=True), sampler.stepping(bench.process, 0)
    weighable = [*moving, *sampler.weighable([0])]
    ends = sorted(events.depths, key=lambda end: end not in events.unseen)
    ends = [end for end in ends if end // 2 in weighable][:_MOST_GROUPED_ENDS]
    sampling = events.added_to(sampling, ends)
    # What a loop draws after its first call is left plain, and may hold the same event.
    looping = {p for site in sampler.sites.values() if site.calls == LOOP for p in site.places}
    missed = events.unseen - {end for end in ends if end // 2 not in looping}
    calm = [place for place in moving if place not in sampling.tail_proposals]
    sampling = replace(sampling, explored=tuple(calm[:1]), warnings=(_UNWEIGHTED,) * bool(missed))
    for place in moving[:_MOST_GROUPED_DRIFTS]:
        if (found := with_drifts(bench, sampling, (place,), events.walking)).drifts:
            return replace(found, explored=())
    return sampling


def _by_groups(bench: Bench) -> tuple[ByGroup, bool]:
    """The `ByGroup` sampler, and whether it covers all the problem's draws."""
    process, rng = bench.process, bench.seed.rng("sites")
    batches, alone, covers_all = list[SiteListener](), list[list[SiteListener]](), True
    fewest, known = max(_ALONE // process.horizon, 2), set[Line]()
    for t, state in enumerate([None, *process.path(_PATHS, rng)[:-1]]):
        batches.append(SiteListener(rng))
        untouched = rng.bit_generator.state
        move(process, t, states.copy(state) if t else None, _PATHS, batches[t])
        covers_all &= rng.bit_generator.state == untouched
        # A line of code that has not drawn before may be one that few paths reach, so try more.
        lines = {line for line, _ in batches[t].shapes}
        count, known = fewest if lines <= known else 2 * _PATHS, known | lines
        alone.append([SiteListener(rng) for _ in range(count)])
        for row, listener in zip(cycle(rng.permutation(_PATHS)[:, None]), alone[t]):
            move(process, t, states.take(state, row) if t else None, 1, listener)
    heard = sites_of(batches, _PATHS, alone)
    sites = {key: site for key, site in heard.items() if site.places.stop <= _MOST_GROUPED_PLACES}
    return ByGroup(sites), covers_all and len(sites) == len(heard)


def _explained(
    sampling: SamplingPlan, name: str, earlier: list[Setback], in_the_run: int
) -> SamplingPlan:
    """The plan with its notes and warnings. A setback in the run itself gives a warning."""
    notes, warned = (
        [text.replace("{name}", name) for text in texts]
        for texts in (sampling.notes, sampling.warnings)
    )
    misrouted = [setback for setback in earlier if isinstance(setback, Misrouted)]
    if misrouted:
        notes.append(
            f"In {name}, {misrouted[0]}, so its inner samples cannot use full quasi-Monte Carlo "
            "and the interval is wider. For a narrower one, compute row i of the state from row i "
            "of each random draw."
        )
    for index, setback in enumerate(earlier):
        if isinstance(setback, OwnFault):
            cause = (
                f"stopenv itself failed on extreme draws, which is a fault to report ({setback})"
            )
        elif isinstance(setback, ExtremeFailure):
            cause = f"the run fails on extreme draws ({setback})"
        elif setback is misrouted[0]:
            continue
        else:
            cause = f"in {name} {setback}"
        is_grave = index < in_the_run or isinstance(setback, OwnFault)
        (warned if is_grave else notes).append(_FAILED.replace("{cause}", cause))
    return replace(sampling, notes=tuple(notes), warnings=tuple(warned))
