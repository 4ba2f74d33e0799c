"""A `RunningProblem` works wherever a `Problem` does."""

import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import stopenv
from helpers import assert_brackets, assert_mean, assert_near, play_by_hand
from running_problems import Arm, Firm, FirmEnv, arm, firm
from stopenv import StopEnvError
from stopenv.expansion import Guarantee, estimate_z
from stopenv.expansion.fitted.net import NetFit

SHORT = {"horizon": 12, "cost": 1.05}


def variant(**members):
    own = {name: staticmethod(x) if callable(x) else x for name, x in members.items()}
    made = type("Variant", (Firm,), own)(horizon=4)
    vars(made).update(members)
    return made


def test_the_grid_gives_the_published_firm():
    value, levels = firm()
    assert (value, levels[20]) == pytest.approx((3.70766, -0.974), abs=3e-4)


@pytest.mark.long
def test_the_firm_is_solved_as_well_at_a_late_date_as_at_the_first():
    solution, levels = stopenv.solve(Firm), firm()[1]
    assert_brackets(solution, 3.70766, rounding=1e-5)
    assert np.ptp(solution.interval) < 5e-4 * 3.70766
    found = solution.boundary().set_index("date").loc[[20, 100, 180]]
    assert found.level.tolist() == pytest.approx([levels[t] for t in found.index], abs=0.005)
    assert {*found.below, *found.above} == {"stop", "continue"} and set(found.below) == {"stop"}


def test_a_discount_that_leaves_no_digits_of_date_0_spoils_no_rule():
    solution = stopenv.solve(Firm(horizon=70, discount=0.5), effort="low", paths=100)
    found = solution.boundary().set_index("date").level
    assert found[62] == pytest.approx(firm(70, 0.5)[1][62], abs=0.01)


def test_the_exact_method_solves_a_bernoulli_arm_over_200_dates():
    assert stopenv.expand(Arm(horizon=6), 1, "exact").optimum == pytest.approx(arm(6))
    score = stopenv.evaluate(Arm, "exact", effort="low", paths=200)
    assert_near(score.value, arm(), rounding=1e-6)
    assert stopenv.expansion.optimum(Arm) == pytest.approx(arm(), abs=1e-10)


@pytest.mark.long
def test_every_agent_comes_near_the_optimum_and_none_passes_it():
    agents = ["expansion", "expansion-nested", "lsm", "rlsm", "dos", "tree", "ppo", "dqn", "a2c"]
    result, optimum = stopenv.compare(Firm(**SHORT), agents, effort="low"), firm(**SHORT)[0]
    for score in result.agents:
        assert 0.93 * optimum < score.value.mean < optimum + 4 * score.value.stderr, score
        assert_near(score.plain_value, score.value.mean, errors=4)


def test_the_fixed_rules_earn_their_closed_forms():
    result = stopenv.compare(Firm(**SHORT), "first,last", effort="low", paths=500)
    t = np.arange(12)
    means = np.exp(0.04 * (1 - 0.81**t) / 0.19 / 2) - 1.05
    assert_near(result["last"].value, 0.9**t @ means)
    assert_near(result["first"].value, 0.0)


def by_hand(problem):
    """The same problem with the totals in its state, as one had to write it before."""

    class Totals(stopenv.FiniteProblem):
        horizon = problem.horizon

        def starts(self):
            return [1.0], np.array([[3.0, 0.0]])

        def transitions(self, t, state):
            wins, so_far = state.T
            so_far = so_far + 0.9**t * problem.running_reward(t, wins)
            return [(p, np.column_stack([x, so_far])) for p, x in problem.transitions(t, wins)]

        def reward(self, t, state):
            return state[:, 1] + 0.9**t * problem.stopping_reward(t, state)

    return Totals()


def test_the_papers_series_is_that_of_the_totals():
    own, usual = (stopenv.expand(p, 5, "exact") for p in (Arm(5, 0.6), by_hand(Arm(5, 0.6))))
    sums = [each.mean for each in usual.partial_sums]
    assert [each.mean for each in own.partial_sums] == pytest.approx(sums)
    assert sums[0] > sums[-1] > arm(5, 0.6)
    nested = stopenv.expand(Arm(5, 0.6), 1, "nested", effort="low")
    assert_near(nested.partial_sums[0], sums[0])
    fitted = stopenv.expand(Arm(5, 0.6), 3, effort="low").partial_sums
    assert_near(fitted[0], sums[0])
    assert sums[0] > fitted[2].mean > arm(5, 0.6) - 4 * fitted[2].stderr
    start = stopenv.expand(Arm(5, 0.6), 1, "exact", start="fitted", effort="low")
    assert start.partial_sums[0].mean == pytest.approx(arm(5, 0.6), abs=1e-5)


@pytest.mark.long
def test_later_terms_and_nested_policies():
    optimum, problem = firm(**SHORT)[0], Firm(**SHORT)
    crude = stopenv.solve(problem, effort="low", hinges=0, terms=2)
    assert_brackets(crude, optimum)
    assert crude.terms[1].value.mean < 0

    class Totals(stopenv.Problem):
        horizon = problem.horizon

        def initial(self, n, rng):
            return np.zeros(n), np.zeros(n)

        def advance(self, t, state, rng):
            x, so_far = state
            return problem.advance(t, x, rng), so_far + 0.9**t * problem.running_reward(t, x)

        def reward(self, t, state):
            return state[1]

    def from_zero(env):
        agent = stopenv.make_agent("expansion-nested", start="zero", paths=500, inner=16)
        return stopenv.compare(env, [agent], effort="low", paths=300).agents[0].value

    assert_near(from_zero(problem), from_zero(Totals()).mean, errors=1)


def test_clones_and_estimates_of_z_count_what_has_been_earned():
    env = stopenv.make(Arm(3, 0.6))
    env.reset(seed=0)
    paid = env.step(0)[1]
    assert paid == 0.6
    assert env.clone_and_continue(4, seed=0).rewards[:, 1] == pytest.approx(paid + 0.9 * 6)
    assert estimate_z(env, 1) == pytest.approx(paid + 0.9 * 6)
    sure = Guarantee(0.5, reward_range=[0, 10])
    assert estimate_z(env, 1, guarantee=sure) == pytest.approx(paid + 0.9 * 6)


def test_the_env_passes_the_checks_and_its_plain_sum_has_the_value_as_its_mean(tmp_path):
    env = stopenv.make(Firm(**SHORT))
    check_env(env, skip_render_check=True)
    solution = stopenv.solve(env, effort="low")
    solution.agent.save(tmp_path / "firm.policy")
    controller = stopenv.load(tmp_path / "firm.policy").controller()
    assert_mean(play_by_hand(env, controller, 10_000), firm(**SHORT)[0])


@pytest.mark.long
@pytest.mark.parametrize("name", ["cost", "discount"])
def test_sensitivities(name):
    at, step = {"cost": 1.05, "discount": 0.9}[name], 1e-3
    up, down = (firm(**SHORT | {name: at + side * step})[0] for side in (1, -1))
    found = stopenv.solve(Firm(**SHORT), effort="low", sensitivities=[name]).sensitivities[name]
    assert_near(found, (up - down) / 2 / step)
    assert found.stderr < 0.02 * abs(found.mean)


def test_an_episode_that_has_ended_is_never_advanced():
    costs = np.array([0.0, 1.0, 3.0])

    class Wear(stopenv.RunningProblem):
        horizon = 30

        def initial(self, n, rng):
            return np.zeros(n, int)

        def advance(self, t, wear, rng):
            return wear + (rng.random(len(wear)) < 0.3 + 0 * costs[wear])

        def running_reward(self, t, wear):
            return 2.0 - wear

        def stopping_reward(self, t, wear):
            return -10.0 * (wear == 3)

        def ends(self, t, wear):
            return wear == 3

    value = np.array([0.0, 0, 0, -10])
    for _ in range(30):
        value[:3] = np.maximum(2 - np.arange(3) + 0.7 * value[:3] + 0.3 * value[1:], 0)
    assert_brackets(stopenv.solve(Wear, effort="low"), value[0])


@pytest.mark.long
def test_a_hidden_stopping_reward_is_estimated():
    class Sold(stopenv.RunningProblem):
        horizon, discount, reward_is_seen = 12, 0.9, False

        def initial(self, n, rng):
            return np.column_stack([np.zeros(n), rng.normal(size=n)])

        def advance(self, t, state, rng):
            return state * [0.9, 0] + rng.normal(size=state.shape) * [0.2, 1]

        def observe(self, t, state):
            return state[:, :1]

        def running_reward(self, t, state):
            return np.exp(state[:, 0]) - 1.05

        def stopping_reward(self, t, state):
            return 0.1 * state[:, 1]

    solution, optimum = stopenv.solve(Sold, effort="low"), firm(**SHORT)[0]
    assert_brackets(solution, optimum)
    assert solution.upper_kind == "informed"
    assert solution.lower.mean > 0.97 * optimum - 3 * solution.lower.stderr


@pytest.mark.long
def test_what_an_env_has_paid_stays_out_of_the_regression(tmp_path):
    solution, (optimum, levels) = stopenv.solve(FirmEnv(), effort="low"), firm(40, 1, 1)
    assert_brackets(solution, optimum)
    fits = solution.agent._rule.continuation
    assert all(isinstance(fits[t], NetFit) and not fits[t].keeps for t in range(20, 40))
    assert solution.boundary().set_index("date").level[30] == pytest.approx(levels[30], abs=0.03)
    solution.agent.save(tmp_path / "net.policy")
    controller = stopenv.load(tmp_path / "net.policy").controller()
    assert_mean(play_by_hand(FirmEnv(), controller, 40_000), optimum)


@pytest.mark.long
def test_an_env_whose_future_depends_on_its_total_keeps_it():
    class Stake(FirmEnv):
        """It shows nothing, and takes back all that it has paid with a chance of one in five."""

        horizon = 8

        def reset(self, *, seed=None, options=None):
            self.total = 0.0
            return super().reset(seed=seed)

        def step(self, action):
            is_lost = not action and self.np_random.random() < 0.2
            reward = 0.0 if action else -self.total if is_lost else self.np_random.exponential()
            self.total += reward
            return np.zeros(1), reward, bool(action or is_lost), False, {}

    # Going on pays while 0.2 total < 0.8, and the rule of one step ahead is the best.
    totals = np.cumsum(np.random.default_rng(0).exponential(size=(400_000, 8)), axis=1)
    last = np.minimum((totals < 4).sum(axis=1), 7)
    optimum = np.mean(0.8 ** (last + 1) * totals[np.arange(len(last)), last])
    solution = stopenv.solve(Stake(), effort="low")
    assert_brackets(solution, optimum, rounding=2e-3)
    assert solution.lower.mean > 0.98 * optimum - 3 * solution.lower.stderr


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"running_reward": lambda t, x: x[:, None]}, r"running_reward gave shape \(\d+, 1\)"),
        ({"running_reward": lambda t, x: x + np.inf}, "running_reward gave an infinite value"),
        ({"stopping_reward": lambda t, x: None}, "stopping_reward gave NoneType"),
        ({"discount": -0.1}, "discount gave -0.1"),
        ({"discount": lambda t, x: x * np.nan}, "discount gave nan"),
        ({"discount": "high"}, "discount gave str"),
        ({"ends": lambda t, x: x}, "ends gave float64"),
        (
            {"running_reward": lambda t, x: x - x.mean()},
            "running_reward makes the paths of a batch",
        ),
        ({"reward": lambda t, x: x}, "defines `reward`, which a RunningProblem does not use"),
    ],
)
def test_faults_are_named(members, message):
    with pytest.raises(StopEnvError, match=message):
        stopenv.solve(variant(**members), effort="low")


def test_a_plain_problem_may_use_the_new_names_for_something_else():
    class Old(stopenv.Problem):
        horizon, discount, ends = 1, 0.5, [1]

        def initial(self, n, rng):
            return np.ones(n)

        def advance(self, t, state, rng):
            return state + 1

        def reward(self, t, state):
            return state

    assert stopenv.solve(Old, effort="low").lower.mean == 2


def test_a_running_reward_may_be_a_number_and_a_plain_problem_is_told_that_it_has_none():
    assert stopenv.solve(variant(running_reward=1.0), effort="low").lower.mean == pytest.approx(
        3.439
    )

    class Mistaken(stopenv.Problem):
        horizon, initial, advance, running_reward = (
            2,
            Firm.initial,
            Firm.advance,
            Firm.running_reward,
        )

        def reward(self, t, x):
            return x

    with pytest.warns(stopenv.StopEnvWarning, match="ignored unless it is a RunningProblem"):
        stopenv.solve(Mistaken, effort="low")
