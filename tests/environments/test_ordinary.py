"""How an ordinary env is examined: its actions, its horizon, its copies and its bound."""

import itertools
import json
import random
import threading

import gymnasium
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import found_envs
import ordinary_envs
import stopenv
from helpers import ROOT, assert_brackets, assert_mean, assert_near, play_by_hand, uniform_offers
from stopenv.environments.ordinary import stand_ins
from stopenv.environments.ordinary.copying import Copier
from stopenv.environments.ordinary.driver import Driver
from stopenv.sampling.rows import RowGenerator

FILE = ROOT / "tests" / "ordinary_envs.py"
FOUR_OFFERS = uniform_offers(4)


@pytest.fixture(autouse=True)
def short_runs(low_effort_in):
    low_effort_in(1.2)


def quickly(env):
    return stopenv.solve(env, effort="low")


@pytest.mark.long(but=["Uncopyable", "Offers"])
@pytest.mark.parametrize(
    ("name", "kind", "words"),
    [
        ("PrivateGenerator", "observed", "must stop at date 3"),
        ("PythonGenerator", "observed", ""),
        ("GlobalGenerator", "observed", "`random`"),
        ("ModuleGenerator", "observed", "`MODULE_GENERATOR`"),
        ("OwnClones", "observed", ""),
        ("Uncopyable", "observed", ""),
        ("Pickled", "observed", ""),
        ("RandomReward", "observed", ""),
        ("DrawnInAdvance", "observed", "resamples those"),
        ("OutOfReach", "hindsight", "in `offers`"),
        ("ReplayingClones", "hindsight", "replay the real future"),
        ("SharedClock", "observed", ""),
        ("Worded", "observed", ""),
        ("OnAServer", "observed", "resamples those"),
    ],
)
def test_four_offers_in_many_forms(name, kind, words):
    env = stopenv.make(getattr(ordinary_envs, name))
    solution, checked = quickly(env), stopenv.check(env)
    assert_brackets(solution, FOUR_OFFERS)
    assert solution.lower.mean + 3 * solution.lower.stderr > 0.98 * FOUR_OFFERS
    assert (solution.upper_kind, checked.ok) == (kind, kind == "observed")
    assert words in str(checked)
    assert words in str(solution)
    if kind == "hindsight":
        assert_near(solution.upper, 0.8)


@pytest.mark.parametrize(
    ("name", "kind", "words"),
    [
        ("BlurredChangeDate", "informed", "hides `change`"),
        ("RareFlag", "informed", "hides `lucky`"),
        ("HiddenInWrapper", "informed", "hides `sign`"),
        ("SecretReward", "informed", "hides `secret`"),
        ("WrongLawClones", None, "distribution of its real episodes"),
    ],
)
def test_check_names_the_cause_and_its_cost(cli, name, kind, words, monkeypatch):
    if name in ("RareFlag", "HiddenInWrapper"):  # redraws would mend these
        monkeypatch.setattr(
            "stopenv.environments.ordinary.conditioning.redraws_of", lambda *_: None
        )
    result = cli("check", f"{FILE}:{name}")
    assert result.returncode == 1
    assert words in result.stdout
    assert ("what is hidden" if kind else "no upper bound") in result.stdout


def test_check_lists_all_that_it_finds():
    checked = stopenv.check(found_envs.PutOnALiveFeed)
    for words in ("PutOnALiveFeed.market", "PutOnALiveFeed.feed", "same seed", "no upper bound"):
        assert words in str(checked)
    assert len(stopenv.check("Blackjack-v1").notes) == 3


def test_a_lambda_over_self_means_the_copy():
    value = 0.5
    for _ in range(3):
        value = (1 + (value - 0.1) ** 2) / 2
    assert_brackets(quickly(ordinary_envs.LambdaOverSelf), value)


def test_a_view_of_an_array_stays_one_in_a_copy():
    class Viewing(ordinary_envs.Offers):
        def __init__(self):
            self.buffer = np.zeros((2, 3))
            self.view = self.buffer[1:, ::-1].T

        def show(self):
            self.buffer[1, 0] = self.offer
            return self.buffer[1, :1].copy()

        def pay(self):
            return self.view[2, 0]

    solution = quickly(Viewing)
    assert solution.upper_kind == "observed"
    assert_brackets(solution, uniform_offers(Viewing.horizon + 1))


def test_a_flag_on_the_class_that_is_rarely_used():
    assert_brackets(quickly(ordinary_envs.RareCoupon), ordinary_envs.RareCoupon.exact())


@pytest.mark.long
def test_episodes_that_affect_each_other_are_scored_as_they_come():
    solution = quickly(ordinary_envs.Reputation)
    assert solution.upper is None
    assert "when the one before it was stopped" in str(solution)
    earned = play_by_hand(ordinary_envs.Reputation(), solution.agent.controller(), 8_000)
    assert_near(solution.lower, earned.mean(), rounding=4 * earned.std() / len(earned) ** 0.5)


def test_copies_append_to_no_file(tmp_path):
    class Ledger(ordinary_envs.Offers):
        def pay(self):
            with (tmp_path / "ledger").open("a") as file:
                print(id(self), file=file)
            return self.offer

    quickly(env := Ledger())
    assert set((tmp_path / "ledger").read_text().split()) == {str(id(env))}


def test_a_default_seed_in_reset_is_pointed_out():
    class Fixed(ordinary_envs.Offers):
        def reset(self, *, seed=42, options=None):
            return super().reset(seed=seed)

    with pytest.warns(stopenv.StopEnvWarning, match="same episode every time"):
        assert_brackets(quickly(Fixed), FOUR_OFFERS)


def test_running_rewards_early_ends_and_nested_observations():
    solution = quickly(ordinary_envs.Dice())
    assert_brackets(solution, ordinary_envs.Dice.exact())
    assert solution.gap < 0.01


@pytest.mark.long
def test_where_the_horizon_comes_from(cli):
    limited = gymnasium.wrappers.TimeLimit(ordinary_envs.Endless(), 2)
    assert_brackets(quickly(limited), uniform_offers(2))
    solved = json.loads(
        cli("solve", f"{FILE}:Endless", "--horizon", 1, "--effort", "low", "--json").stdout
    )
    assert solved["lower"]["mean"] == pytest.approx(0.625, abs=4 * solved["lower"]["stderr"])
    listed = stopenv.make(ordinary_envs.Listed)
    assert listed.horizon == 3
    assert "raises IndexError" in str(stopenv.check(listed))


@pytest.mark.long
def test_a_horizon_is_chosen_where_more_dates_stop_paying():
    solution = quickly(ordinary_envs.Costly)
    assert_brackets(solution, 0.82, rounding=1e-3)  # the threshold is 1 - sqrt(2 * 0.02)
    assert 15 < len(solution.score.stopping_counts) < 80
    assert "for that horizon" in str(solution)
    assert "may well pay more" in stopenv.make(ordinary_envs.Endless).problem.warnings[0]


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The upper bound holds only")
def test_actions_that_go_on(cli):
    for env in (ordinary_envs.Steered, "CartPole-v1", ordinary_envs.Lingering):
        with pytest.raises(stopenv.StopEnvError, match="control problem"):
            stopenv.make(env)
    with pytest.raises(stopenv.StopEnvError, match="has the actions Box"):
        stopenv.make("Pendulum-v1")
    assert "does not continue" in cli("solve", f"{FILE}:Offers", "--continue-action", 1).stderr
    with pytest.raises(stopenv.StopEnvError, match="continue_action"):
        stopenv.make("Offers-v0", continue_action=0)

    named = stopenv.make(ordinary_envs.Lingering, continue_action=0)
    for env, real, optimum in (
        (ordinary_envs.LockedOut, ordinary_envs.LockedOut(), uniform_offers(2)),
        (named, ordinary_envs.Lingering(), FOUR_OFFERS),
    ):
        solution = quickly(env)
        assert_brackets(solution, optimum)
        assert_mean(play_by_hand(real, solution.agent.controller(), 6_000), optimum)


def test_wrappers_of_an_ordinary_env_are_honoured():
    env = stopenv.make(gymnasium.wrappers.TransformReward(ordinary_envs.Offers(), lambda r: 10 * r))
    observation = env.reset(seed=0)[0]
    assert observation[1] == 10 * observation[2]
    assert env.clone_and_continue(500, seed=0).rewards[:, 1].mean() == pytest.approx(5, abs=0.5)


def test_real_episodes_that_disagree_are_reported_loudly():
    real = ordinary_envs.Offers()
    env = stopenv.make(real)
    real.pay = lambda: real.offer - 0.5  # as if it had worn out since it was examined
    with pytest.warns(stopenv.StopEnvWarning, match="DO NOT TRUST"):
        solution = quickly(env)
    assert solution.score.real_value.mean < solution.lower.mean - 0.1
    assert "DO NOT TRUST" in str(solution)


@pytest.mark.long
def test_only_agents_that_look_ahead_are_refused(tmp_path, monkeypatch):
    class Live(found_envs.PutOnALiveFeed):
        horizon = 2

    for env in map(stopenv.make, (Live(0), ordinary_envs.OutOfReach, ordinary_envs.SecretReward)):
        with pytest.raises(stopenv.StopEnvError, match="looks ahead"):
            stopenv.compare(env, ["lsm", "expansion-nested"])
        with pytest.raises(stopenv.StopEnvError, match="looks ahead"):
            stopenv.expand(env)
        compared = stopenv.compare(env, ["tree", "rlsm", "last"], effort="low")
        assert (compared.upper is None) == (compared["last"].regret is None)
        assert compared["tree"].value.mean >= compared["last"].value.mean - 0.2
        stopenv.write_report(compared, tmp_path / "report.html")
        assert "upper bound" in str(compared)
    env.reset(seed=0)
    with pytest.raises(stopenv.StopEnvError, match="looks ahead"):
        env.clone_and_continue(2)
    monkeypatch.setattr("time.monotonic", itertools.count().__next__)  # a second at each look
    timed = stopenv.solve(Live(0), time_limit=1)
    assert (timed.upper, timed.gap, timed.interval[1]) == (None, None, np.inf)


def test_the_nested_agent_plays_an_env_that_hides_nothing():
    agent = stopenv.make_agent("expansion-nested", inner=4, paths=100)
    score = stopenv.compare(ordinary_envs.Offers, [agent], effort="low", paths=300).agents[0]
    assert 0.68 < score.value.mean < FOUR_OFFERS + 3 * score.value.stderr
    env = stopenv.make(ordinary_envs.Offers)
    env.reset(seed=0)
    assert agent.act(env) in (0, 1)


plain = st.none() | st.integers() | st.text(max_size=3) | st.builds(np.zeros, st.integers(0, 3))
nested = st.recursive(
    plain, lambda x: st.lists(x) | st.tuples(x, x) | st.dictionaries(st.text(max_size=2), x)
)


def mutables(value):
    parts = value.values() if isinstance(value, dict) else value
    found = [id(value)] if isinstance(value, list | dict | np.ndarray) else []
    if isinstance(value, list | dict | tuple):
        found += [key for part in parts for key in mutables(part)]
    return found


@given(nested)
def test_a_copy_equals_the_env_and_shares_nothing_that_can_change(held):
    env = ordinary_envs.Offers()
    env.held, env.lock = held, threading.Lock()
    env.again = [env.held, env]
    twin = Copier(Driver(env))(env, np.random.default_rng(0))
    assert repr(twin.held) == repr(held)
    assert not set(mutables(twin.held)) & set(mutables(held))
    assert twin.again[1] is twin
    assert mutables(twin.again[0]) == mutables(twin.held)


CALLS = [
    "np.random.rand()",
    "np.random.rand(2, 3)",
    "np.random.randn()",
    "np.random.randn(2)",
    "np.random.randint(3, 9)",
    "np.random.randint(5, size=2)",
    "np.random.choice(4)",
    "np.random.choice([1.5, 4], p=[0.2, 0.8])",
    "np.random.normal(1, scale=2)",
    "np.random.binomial(4, 0.3)",
    "np.random.poisson(2)",
    "np.random.gamma(2.5)",
    "random.random()",
    "random.randint(1, 6)",
    "random.choice([2, 3, 9])",
    "random.choices([2, 3], [1, 4])[0]",
    "random.gauss(1, 2)",
    "random.expovariate(2)",
    "random.lognormvariate(0, 0.5)",
    "random.uniform(2, 5)",
    "np.random.permutation(4)",
    "np.random.choice(5, 2, replace=False)",
    "np.random.triangular(0, 1, 3)",
    "random.randrange(2, 20, 3)",
    "random.randrange(2**40)",
    "random.sample(range(7), 2)",
    "random.betavariate(2, 3)",
    "[x := [1, 2, 5], random.shuffle(x)][0][0]",
]


@pytest.mark.parametrize("call", CALLS)
def test_stand_ins_draw_as_the_global_generators_do(call):
    code, rows, spread = compile(call, "", "eval"), RowGenerator(np.random.default_rng(0), 3000), []
    with stand_ins.standing_in():
        for i in range(3000):
            stand_ins.draw_from(rows.at(i))
            spread.append(eval(code, {"np": np, "random": random}))
    np.random.seed(1), random.seed(1)  # noqa: NPY002
    real = [eval(code, {"np": np, "random": random}) for _ in range(3000)]
    assert (type(spread[0]), np.shape(spread[0])) == (type(real[0]), np.shape(real[0]))
    assert stats.ks_2samp(np.ravel(spread), np.ravel(real)).pvalue > 1e-4
