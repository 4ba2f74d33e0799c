"""Importance sampling is right whichever row a draw reaches, and a run says what it gave up."""

import numpy as np
import pytest
from scipy import stats

import stopenv
from hard_problems import BRACKETS, Packed, Reordered
from helpers import assert_brackets, assert_mean, problem, uniform_offers
from stopenv.core.budget.effort import plan
from stopenv.problems.simulator import Simulator
from stopenv.runtime.seeds import Seed
from stopenv.runtime.workers import Workers
from stopenv.sampling.importance import pushes, replay
from stopenv.sampling.importance.by_group import ByGroup
from stopenv.sampling.importance.by_row import ByRow
from stopenv.sampling.importance.generators import TailProposal
from stopenv.sampling.importance.plan import SamplingPlan
from stopenv.sampling.importance.quadrature import Quadrature
from stopenv.sampling.importance.search import find_sampling_plan
from stopenv.sampling.importance.setbacks import Misrouted

QUICK = {"packed draws", "rows reordered in large batches", "a loss on one date", "a listed loss"}


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.long] * (name not in QUICK)) for name in BRACKETS],
)
def test_the_bracket_holds_the_optimum(name):
    make, optimum, rounding, widest = BRACKETS[name]
    solution = stopenv.solve(make(), effort="low")
    assert_brackets(solution, optimum, rounding=rounding)
    # An exact result's interval allows for an event that no path met, and a note says so.
    is_exact = any("gave the same figure" in note for note in solution.run.notes)
    ends = (solution.lower.mean, solution.upper.mean) if is_exact else solution.interval
    assert np.ptp(ends) <= (1e-12 if is_exact else widest)
    assert not solution.run.warnings


def packed(draw, x):
    z, first = draw(len(x)), x > 0
    x[first], x[~first] = x[first] + z[: first.sum()], x[~first] + z[first.sum() :]
    return x


def by_masks(draw, x):
    for rows in (x > 1.5, x <= 1.5):
        if rows.any():
            x[rows] += draw(rows.sum())
    return x


def in_order(draw, x):
    x[np.argsort(x)] += draw(len(x))
    return x


def pooled(draw, x):
    """Half of the draws are thrown away at random, and the rest are shared out in turn."""
    pool = np.empty(0)
    while len(pool) < len(x):
        z = draw(len(x))
        pool = np.append(pool, z[np.sin(1e6 * z) > 0])
    return x + pool[: len(x)]


def transposed(draw, x):
    return x + draw((1, len(x)))[0]


def walk(deal, offset=0.0):
    """A normal walk from a normal start, whose steps are dealt out by `deal`."""
    return problem(
        lambda t, x: x - offset,
        lambda t, x, rng: deal(lambda size: rng.normal(size=size), x - offset) + offset,
        lambda n, rng: offset + rng.normal(size=n),
    )


def inner_samples(simulator, sampler, rule, n=500):
    rng = np.random.default_rng(0)
    parents = simulator.initial(n, rng)
    return parents, *sampler.inner(simulator, 1, parents, n, rule, rng)


@pytest.mark.parametrize("deal", [packed, in_order, pooled])
@pytest.mark.parametrize("offset", [0.0, 1e9])
def test_a_batch_shows_that_its_draws_went_to_other_rows(deal, offset):
    with pytest.raises(Misrouted):
        inner_samples(Simulator(walk(deal, offset)), ByRow(), Quadrature(8, width=1.5))


def jumps(t, x, rng):
    x += rng.normal(size=x.shape)
    counts = rng.poisson(0.7, len(x))
    owners = np.repeat(np.arange(len(x)), counts)
    return x + np.bincount(owners, rng.normal(size=counts.sum()), len(x))[:, None]


@pytest.mark.parametrize(
    "advance",
    [
        jumps,
        lambda t, x, rng: rng.normal(x) + rng.triangular(0, 1, 2, x.shape),
        lambda t, x, rng: rng.noncentral_chisquare(2, x * x) * rng.normal(size=x.shape),
        lambda t, x, rng: (rng.normal(size=(len(x), 7)) @ np.ones((7, 1))).astype(np.float32),
        lambda t, x, rng: x + stats.t.rvs(4, size=x.shape, random_state=rng),
    ],
)
def test_draws_that_keep_to_their_rows_are_still_weighted(advance):
    simulator = Simulator(problem(advance=advance))
    assert inner_samples(simulator, ByRow(), Quadrature(8, width=1.5))[2].std() > 0.1


@pytest.mark.parametrize("deal", [packed, by_masks, in_order, pooled, transposed])
def test_groups_keep_the_law_however_the_draws_are_dealt(deal):
    simulator = Simulator(walk(deal))
    sampler = find_sampling_plan(simulator, plan(simulator, "low"), Seed(0), Workers()).sampler
    assert isinstance(sampler, ByGroup)
    (place,) = sampler.weighable([1])
    far = 2.8 if deal is pooled else 4.2  # a loop's later rounds are plain, and must meet it too
    tail_proposals, tail = {place: TailProposal((0.2, 0.3), (1e-5, 1e-7))}, stats.norm.sf(far)

    parents, children, weights = inner_samples(
        simulator, sampler, Quadrature(16, tail_proposals), 4000
    )
    steps = children.reshape(16, -1) - parents
    for function, mean in ((steps, 0), (steps**2, 1), (steps > far, tail), (steps < -far, tail)):
        assert_mean(np.mean(weights * function, axis=0), mean)
        assert_mean(np.mean(weights * function, axis=0)[parents > 1.5], mean)

    sampling, rng = (
        SamplingPlan(sampler, 2, 0, tail_proposals, None, (place,), (0.25,) * 4),
        np.random.default_rng(0),
    )
    drawn = [
        sampling.draw(simulator, 500, rng) for _ in range(24)
    ]  # small groups are the hard case
    path, weights = (np.hstack([each[part] for each in drawn]) for part in (0, 1))
    assert_mean(weights[3] * (path[3] - path[0] > far * 3**0.5), tail)
    assert_mean(weights[2] * (path[2] - path[1] > far), tail)
    assert_mean(weights[3] * path[3] ** 2, 4)


def test_every_entry_point_starts_again_when_a_late_batch_fails(tmp_path):
    env = Reordered(lambda t, n: n > 9000 and t == 4)
    assert stopenv.make_agent("expansion").fit(env, effort="low").predict([5, 3.5, 6])[0] == 1
    compared = stopenv.compare(env, ["expansion"], effort="low", paths=2000)
    assert compared["expansion"].value.mean == pytest.approx(0.7256, abs=0.004)
    assert "draws of other rows" in str(compared)
    series = stopenv.expand(env, 1, start="fitted", effort="low", paths=2000)
    assert series.partial_sums[0].mean == pytest.approx(0.7256, abs=0.004)


def test_the_audit_catches_what_the_replay_would_miss(monkeypatch):
    monkeypatch.setattr(replay, "_replays", lambda *arguments: True)
    with pytest.warns(stopenv.StopEnvWarning, match="control variate of expansion must have"):
        stopenv.solve(Packed(), effort="low")


def test_a_rare_event_that_cannot_be_weighted_is_warned_of():
    def advance(t, x, rng):
        trials = rng.random(3 * len(x)).reshape(3, -1)
        return np.column_stack([rng.random(len(x)), x[:, 1] + (trials < 1e-7).any(axis=0)])

    env = problem(lambda t, x: x[:, 0] - 1e6 * x[:, 1], advance, lambda n, rng: np.zeros((n, 2)))
    with pytest.warns(stopenv.StopEnvWarning, match="could not be importance-sampled"):
        stopenv.solve(env, effort="low")


def test_draws_that_cannot_be_steered_are_noted():
    env = problem(
        advance=lambda t, x, rng: np.random.default_rng(rng.integers(2**62)).random(x.shape)
    )
    solution = stopenv.solve(env, effort="low")
    assert_brackets(solution, uniform_offers(4))
    assert "cannot be importance-sampled" in solution.run.notes[0]


def test_a_fault_of_ours_in_the_search_is_reported(monkeypatch):
    monkeypatch.setattr(pushes, "_PROBES", None)
    with pytest.warns(stopenv.StopEnvWarning, match="stopenv itself failed.*TypeError"):
        solution = stopenv.solve(problem(), effort="low")
    assert_brackets(solution, uniform_offers(4))


def test_an_agent_that_fails_in_far_states_is_scored_without_them():
    def table(t, observations):
        return np.zeros(16, bool)[(observations[:, 2] + 8).astype(int)]

    env = problem(advance=lambda t, x, rng: x + 0.7 * rng.normal(size=x.shape), horizon=4)
    with pytest.warns(stopenv.StopEnvWarning, match="fails on extreme draws.*IndexError"):
        score = stopenv.evaluate(env, table, effort="low")
    assert score.value.mean == pytest.approx(0.5, abs=0.02)


def test_a_problem_from_a_notebook_that_fails_far_out_is_not_taken_for_our_fault():
    cell = {"__name__": "__main__", "np": np}
    code = "def advance(t, x, rng): z = rng.normal(size=x.shape); assert z.max() < 6; return z"
    exec(compile(code, "<cell 1>", "exec"), cell)
    solution = stopenv.solve(problem(advance=cell["advance"]), effort="low")
    assert not solution.run.warnings
    assert "fails on extreme draws (AssertionError" in solution.run.notes[0]
