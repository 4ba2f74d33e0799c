"""The oracle of endless problems meets closed forms, and the generated problems have its laws."""

import itertools
import math

import numpy as np
import pytest

from generated.endless import endless
from generated.endless_oracle import GO_ON, STOP, one_stop, switching

COIN, FAIR, SURE = np.full((2, 2), 0.5), [0.5, 0.5], [1.0, 0.0]
WEAR = np.array([[0.8, 0.2], [0.0, 1.0]])  # level 0 lasts five dates on average


@pytest.mark.parametrize("discount", [0.5, 0.9, 0.999])
def test_waiting_for_heads_with_a_discount(discount):
    process = one_stop(FAIR, COIN, discount, 0, [0, 1])
    assert process.optimum() == pytest.approx(1 / (2 - discount))
    assert process.value(np.full(4, GO_ON)) == 0


def test_waiting_for_heads_at_a_cost():
    process = one_stop(FAIR, COIN, 1, -0.1, [0, 1])
    assert process.optimum() == pytest.approx(0.9)
    assert process.value(np.full(4, STOP)) == 0.5
    assert process.value(np.full(4, GO_ON)) == -math.inf
    assert one_stop(FAIR, COIN, 1, -2, [0, 1], allowed=[False, True]).optimum() == pytest.approx(-1)
    assert one_stop(FAIR, COIN, 1, -0.1, [0, 1], horizon=1).optimum() == pytest.approx(0.7)


def test_an_income_until_the_end():
    process = one_stop(SURE, WEAR, 1, 1, [0, -2], ends=[False, True])
    assert process.optimum() == pytest.approx(3)
    assert process.value(np.full(4, GO_ON)) == pytest.approx(3)


def test_a_level_that_is_never_met_does_not_count():
    process = one_stop(SURE, np.eye(2), 1, -1, 3)
    assert process.value(np.array([GO_ON, GO_ON, STOP, GO_ON])) == 2


def test_switching_on_a_cycle_with_a_discount_by_level():
    # It buys for 1 at level 0, and sells for 3 at level 1.
    rewards = np.array([np.zeros((2, 2)), [[-1, -3], [1, 3]]])
    process = switching(SURE, np.eye(2)[::-1], [0.9, 0.8], 0, np.array([[0, 1], [1, 0]]), rewards)
    assert process.optimum() == pytest.approx((-1 + 0.9 * 3) / (1 - 0.9 * 0.8))


def test_renewing_a_worn_machine():
    def optimum(discount, horizon=None):
        return one_stop(SURE, WEAR, discount, [1, -9], -2, horizon=horizon, renews=True).optimum()

    assert optimum(1) == pytest.approx((5 - 2) / 5)
    assert optimum(1, horizon=1) == pytest.approx(-1)
    assert optimum(1, horizon=2) == pytest.approx((1.8 - 2) / 1.8)
    income, at_the_stop = 1 / (1 - 0.9 * 0.8), 0.9 * 0.2 / (1 - 0.9 * 0.8)
    assert optimum(0.9) == pytest.approx((income - 2 * at_the_stop) / (1 - at_the_stop))


def test_a_limit_on_failures():
    def machine(discount=1, stopping=0, **more):
        failed = {"ends": [False, True], "measure": [0, 1]}
        return one_stop(SURE, WEAR, discount, 1, stopping, **failed, **more)

    # Each date of waiting pays 1, and adds 0.2 to the chance of a failure.
    assert [machine().optimum(limit) for limit in (0.3, 2)] == pytest.approx([1.5, 5])
    assert machine(0.5, horizon=2).optimum(0.28) == pytest.approx(1 + 0.5 * 0.4)
    assert machine(0.5, horizon=2).measure(np.full(6, GO_ON)) == pytest.approx(0.36)
    renewed = machine(stopping=-1, renews=True)
    assert renewed.least_measure() == pytest.approx(0.2)
    assert renewed.optimum(0.5) == pytest.approx((2.5 - 1) / 2.5)
    assert renewed.optimum(0.1) == -math.inf
    reward, duration = 1.2 - (0.5 * 0.6 + 0.25 * 0.4), 0.5 * 1.2
    renewed = machine(0.5, -1, horizon=2, renews=True)
    assert renewed.optimum(0.28) == pytest.approx(reward / duration)


def test_the_linear_program_agrees_with_policy_iteration():
    for case in map(endless, range(200)):
        free = pytest.approx(case.process.optimum(), rel=1e-9, abs=1e-9 * case.scale)
        assert case.process.optimum_by_program() == free, case
        if case.kind == "limit":
            limited = {name: case.process.optimum(limit) for name, limit in case.limits.items()}
            assert limited["slack"] == free and limited["unreachable"] == -math.inf, case
            assert "binding" not in limited or -math.inf < limited["binding"] < limited["slack"], (
                case
            )


def test_no_deterministic_policy_beats_the_optimum_within_its_limit():
    cases = [case for case in map(endless, range(3, 400, 4)) if len(case.process.start) <= 8]
    assert len(cases) >= 10
    for case in cases:
        process, optimum = case.process, case.process.optimum(case.limit)
        for policy in map(np.array, itertools.product(*map(np.flatnonzero, process.is_open.T))):
            if process.measure(policy) <= case.limit:
                assert process.value(policy) <= optimum + 1e-6 * case.scale, case


@pytest.mark.parametrize("case", [*map(endless, range(24))], ids=lambda case: case.seed)
def test_the_written_chain_has_its_law(case):
    problem, rng, n = case.write(), np.random.default_rng(0), 20_000
    drawn = [problem.advance(0, np.full(n, level), rng) for level in range(case.levels)]
    shares = [np.bincount(x, minlength=case.levels) / n for x in (problem.initial(n, rng), *drawn)]
    law = np.array([case.start, *case.matrix])
    assert (np.abs(shares - law) <= 5 * np.sqrt(law * (1 - law) / n)).all()
    if case.is_finite:
        chances, levels = problem.starts()
        assert np.bincount(levels, chances, case.levels) == pytest.approx(case.start)
        listed = problem.transitions(0, np.arange(case.levels))
        assert sum(p[:, None] * np.eye(case.levels)[x] for p, x in listed) == pytest.approx(
            case.matrix
        )


def always_stops(case):
    """Whether it has one stop, which the earliest policy is sure to reach."""
    return (
        case.kind != "switching" and case.process.measure(case.process.is_open[STOP] * 1) < math.inf
    )


def play(case, policy, n=4_000):
    """The reward, the date, the discount and the measure at the stop of `n` written episodes."""
    problem, rng = case.write(), np.random.default_rng(0)
    x, live, factor = problem.initial(n, rng), np.ones(n, bool), np.ones(n)
    total, dates, measure = np.zeros((3, n))
    for t in range(400):
        stops = policy.reshape(-1, case.levels)[t if case.horizon else min(t, 1), x] == STOP
        stops &= problem.may_stop(t, x) & (t >= case.renews)
        stops = live & (stops | (t == case.horizon) | (not case.is_plain and problem.ends(t, x)))
        total += stops * factor * problem.reward(t, x)
        measure += stops * case.looked_up(case.measure)(t, x)
        if not (live := live & ~stops).any():
            return total, dates, factor, measure
        if not case.is_plain:
            total += live * factor * problem.running_reward(t, x)
            discount = problem.discount(t, x) if callable(problem.discount) else problem.discount
            factor *= np.where(live, discount, 1)
        x, dates = problem.advance(t, x, rng), dates + live
    raise AssertionError("an episode has not stopped")


@pytest.mark.parametrize("seed", [seed for seed in range(60) if always_stops(endless(seed))])
def test_a_random_policy_earns_its_exact_value_in_the_written_problem(seed):
    def assert_centred(samples, size):
        assert abs(samples.mean()) <= 5 * samples.std() / math.sqrt(len(samples)) + 1e-9 * size

    case = endless(seed)
    policy = np.random.default_rng(seed).integers(2, size=len(case.process.start))
    policy.reshape(-1, case.levels)[:, -2:] = STOP  # the levels that may be absorbing
    total, dates, factor, measure = play(case, policy)
    lasts = (dates if case.discount == 1 else 1 - factor) if case.renews else 1
    assert_centred(total - case.process.value(policy) * lasts, case.scale + abs(case.offset))
    assert_centred(measure - case.process.measure(policy), np.ptp(case.measure))
