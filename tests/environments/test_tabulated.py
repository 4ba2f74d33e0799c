"""Discrete envs with a hidden cause or a random stop are solved through their exact table."""

# ruff: noqa: NPY002

import math
import random
from collections import defaultdict

import numpy as np
import pytest
from scipy import stats

import found_envs
import hidden_envs
import more_public_habits
import public_habits
import stopenv
from helpers import assert_brackets, assert_mean, assert_near, play_by_hand
from stopenv.environments.conditioned.enumeration import Chooser
from stopenv.environments.conditioned.supply import Unsupplied
from stopenv.environments.ordinary import stand_ins
from stopenv.information.beliefs import Beliefs

TIGER, SHORT_TIGER = hidden_envs.tiger_optimum(), hidden_envs.tiger_optimum(24)


class ShortTiger(hidden_envs.Tiger):
    horizon = 24


@pytest.fixture(scope="module")
def tiger():
    return stopenv.make(ShortTiger)


@pytest.mark.long(but=["Gambles"])
@pytest.mark.parametrize(
    ("env", "optimum", "width"),
    [
        (found_envs.Coin, -11.52011, 0.05 * 11.52),
        (hidden_envs.Intrusion, -17.5, 1.5),
        (hidden_envs.BilledIntrusion, 75.0, 1.5),
        (hidden_envs.Gambles, 0.195249, 0.01),
        (hidden_envs.Tiger, TIGER, 0.01),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_the_default_effort_gives_a_narrow_interval(env, optimum, width):
    solution = stopenv.solve(env)
    low, high = solution.interval
    assert (solution.upper_kind, solution.run.warnings) == ("observed", [])
    assert low - 1e-5 <= optimum <= high + 1e-5
    assert high - low <= width
    assert "listed them all" in str(solution)


@pytest.mark.long(but=["LoadedSpinner"])
@pytest.mark.parametrize("name", ["LoadedSpinner", "WhiskyCask"])
def test_few_beliefs_give_the_optimum_to_rounding(name):
    env = getattr(more_public_habits, name)
    solution, optimum = stopenv.solve(env, effort="low"), more_public_habits.OPTIMA[env]()
    assert [solution.lower.mean, solution.upper.mean] == pytest.approx([optimum] * 2, abs=1e-9)


@pytest.mark.long
def test_too_many_beliefs_to_list_still_give_a_narrow_bracket():
    """No two histories of this machine give one belief, so the oracle walks the whole tree."""
    moves = np.array([[0.85, 0.12, 0.03], [0, 0.8, 0.2], [0, 0, 1]])
    noises = np.array([[0.6, 0.3, 0.1], [0.3, 0.45, 0.25], [0.15, 0.3, 0.55]])
    worth = np.array([0.0, 0.5, -4.0])

    class Machine(hidden_envs.Base):
        horizon = 11

        def begin(self):
            self.wear = 0
            return 0

        def move(self):
            self.wear = self.np_random.choice(3, p=moves[self.wear])
            return self.np_random.choice(3, p=noises[self.wear]), 0.4, False

        def pay(self):
            return worth[self.wear]

    def value(weights, t):
        if t == Machine.horizon:
            return weights @ worth
        after = ((weights @ moves)[:, None] * noises.T).reshape(-1, 3)
        later = value(after, t + 1).reshape(-1, 3).sum(axis=1)
        return np.maximum(weights @ worth, 0.4 * weights.sum(axis=1) + later)

    solution, optimum = stopenv.solve(Machine, effort="low"), value(np.eye(3)[:1], 0)[0]
    assert_brackets(solution, optimum, rounding=1e-6)
    assert solution.interval[1] - solution.interval[0] < 0.005 * optimum


def test_the_oracles_give_the_published_values():
    assert hidden_envs.intrusion_optimum() == pytest.approx(-17.5)
    assert hidden_envs.OPTIMA[hidden_envs.Gambles]() == pytest.approx(0.1952, abs=1e-4)
    assert hidden_envs.balloon_optimum() == pytest.approx(0.390, abs=1e-3)


def test_a_saved_policy_filters_the_real_episodes(tiger, tmp_path):
    solution = stopenv.solve(tiger, effort="low")
    assert_brackets(solution, SHORT_TIGER)
    solution.agent.save(tmp_path / "policy")
    controller = stopenv.load(tmp_path / "policy").controller()
    for heard, door in [((0, 0, 0), 1), ((1, 0, 1, 1, 1), 0)]:  # it opens at a lead of three
        controller.reset()
        actions = [controller.act(2), *(controller.act(side, -1.0) for side in heard)]
        assert actions == [2] * len(heard) + [door]
    assert_mean(play_by_hand(ShortTiger(), controller, 20_000), SHORT_TIGER)


def test_what_the_table_does_not_allow_counts_as_the_nearest(tiger):
    controller = stopenv.make_agent("expansion").fit(tiger, effort="low").controller()
    assert [controller.act(2), *(controller.act(0.9, -1.0) for _ in range(2))] == [2, 2, 2]
    assert controller.act(0.9, -1.0) == 0


def test_a_damaged_table_is_refused(tiger):
    stored = tiger.problem.exact_memory().export()
    for key in ("successors", "targets", "branches", "edge_starts"):
        with pytest.raises(ValueError, match="do not fit"):
            Beliefs.restored(stored | {"table": stored["table"] | {key: stored["table"][key] + 99}})


@pytest.mark.long
def test_every_agent_on_the_tiger_is_scored_closely():
    agents = {name: name for name in ("expansion", "lsm", "tree", "exact", "first")}
    agents["at date 2"] = lambda t, observation: t >= 2
    compared = stopenv.compare(hidden_envs.Tiger, agents, effort="low")
    for score in compared.agents:
        assert score.value.stderr < 0.3 / 1.96, compared
    assert_near(compared["exact"].value, TIGER, rounding=1e-4)
    assert_near(compared["first"].value, -45)
    assert_near(compared["at date 2"].value, -2 + 10 - 110 * 0.15)


def test_branches_come_from_the_belief_and_not_from_the_hidden_state(tiger):
    tiger.reset(seed=0)
    heard = tiger.step(0)[0][2]
    again = tiger.clone_and_continue(4_000, seed=0).observations[:, 2, 2] == heard
    assert_mean(again * 1.0, 0.85**2 + 0.15**2)


@pytest.mark.long
def test_the_nested_agent_and_the_exact_series():
    class Short(hidden_envs.Tiger):
        horizon = 3

    optimum = hidden_envs.tiger_optimum(3)
    assert stopenv.expand(Short, method="exact").optimum == pytest.approx(optimum)
    score = stopenv.evaluate(Short, "expansion-nested", effort="low")
    assert_near(score.value, optimum, rounding=1e-3)
    assert_near(score.real_value, optimum)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:A few paths")
def test_a_stop_that_cannot_be_enumerated_is_sampled():
    class Noisy(ShortTiger):
        def step(self, action):
            observation, reward, ended, *rest = super().step(action)
            noise = self.np_random.normal(0, 5) if ended else 0
            return observation, float(reward + noise), ended, *rest

    for env, optimum in [
        (Noisy, SHORT_TIGER),
        (public_habits.SignedThirteen, public_habits.signed_thirteen_optimum()),
    ]:
        solution = stopenv.solve(env, effort="low")
        assert solution.upper_kind == "observed"
        assert "listed them all" in str(solution)
        assert_brackets(solution, optimum)
        assert solution.upper.mean - solution.lower.mean < 0.06 * max(optimum, 1)


@pytest.mark.long
def test_a_rare_hidden_loss_counts_at_its_exact_chance():
    class Cursed(hidden_envs.Gambles):
        def begin(self):
            self.cursed = self.t and (self.cursed or (self.t == 5 and np.random.rand() < 1e-6))
            return super().begin()

        def pay(self):
            return super().pay() - 50_000 * self.cursed

    means = 2 * np.array(Cursed.chances) - 1
    value = hidden_envs.best_offer(means - 0.05, 10)
    for _ in range(5):
        value = np.maximum(means, value).mean()
    assert_brackets(stopenv.solve(Cursed, effort="low"), value, rounding=1e-6)


@pytest.mark.long(but=["Prices"])
@pytest.mark.parametrize("name", ["Prices", "BirdSong"])
def test_a_data_set_is_not_learned_by_heart(name):
    class Prices(hidden_envs.Base):
        horizon, record = 6, np.random.default_rng(0).random(300)

        def begin(self):
            self.start = self.np_random.integers(290)
            return self.pay()

        def move(self):
            return self.pay(), 0, False

        def pay(self):
            return self.record[self.start + self.t]

    made = stopenv.make(Prices if name == "Prices" else more_public_habits.BirdSong)
    assert made.problem.upper_kind == "hindsight"


def test_a_rare_cause_in_an_env_whose_episodes_all_look_the_same():
    class Cursed(hidden_envs.Base):
        horizon = 3

        def begin(self):
            self.cursed = self.np_random.random() < 1e-5
            return 0

        def move(self):
            return 0, 0.25, False

        def pay(self):
            return -1e4 * self.cursed * self.t**2

    solution = stopenv.solve(Cursed, effort="low")
    assert (solution.upper_kind, solution.run.warnings) == ("observed", [])
    assert_brackets(solution, 0.25 - 0.1)


def test_real_episodes_that_disagree_with_the_table_are_reported():
    env = stopenv.make(real := hidden_envs.Gambles())
    real.chances = (0.3, 0.4)
    with pytest.warns(stopenv.StopEnvWarning, match="DO NOT TRUST"):
        stopenv.solve(env, effort="low")


def test_a_policy_needs_no_past_where_nothing_is_hidden():
    agent = stopenv.make_agent("expansion").fit(hidden_envs.Gambles, effort="low")
    observations = [[9, 2 * chance - 1, chance, 0, 0] for chance in (0.5, 0.6)]
    assert agent.predict(observations)[0].tolist() == [0, 1]


def test_several_rights_on_a_table():
    offers, value = 2 * np.array(hidden_envs.Gambles.chances) - 1, np.zeros(3)
    for _ in range(15):
        value[1:] = np.maximum(offers + value[:-1, None], value[1:, None]).mean(axis=1)
    solution = stopenv.solve(stopenv.make(hidden_envs.Gambles, rights=2), effort="low")
    assert_brackets(solution, value[2], rounding=1e-6)
    assert solution.gap < 0.01


EXACT = {
    "rng.random() < 0.3": {True: 0.3, False: 0.7},
    "np.float64(0.3) > np.random.rand()": {True: 0.3, False: 0.7},
    "(lambda u: (u > 0.2) + (u >= 0.7))(rng.uniform())": {0: 0.2, 1: 0.5, 2: 0.3},
    "int((rng.random(2) < [0.5, 0.1]).sum())": {0: 0.45, 1: 0.5, 2: 0.05},
    "int(np.argmax(np.array([0.1, 0.4, 1.0]) > rng.random()))": {0: 0.1, 1: 0.3, 2: 0.6},
    "2 - 3 * rng.normal() > 5": {True: stats.norm.cdf(-1), False: stats.norm.cdf(1)},
    "min(round(rng.exponential(2)), 1)": {0: 1 - math.exp(-0.25), 1: math.exp(-0.25)},
    "abs(random.gauss(0, 1)) > 1": {True: 2 * stats.norm.cdf(-1), False: math.erf(0.5**0.5)},
    "int(rng.multinomial(2, [0.1, 0.9])[0])": {0: 0.81, 1: 0.18, 2: 0.01},
    "rng.binomial(2, 1e-4)": dict(enumerate(stats.binom.pmf(range(3), 2, 1e-4))),
    "min(np.random.poisson(1.5), 1)": {0: math.exp(-1.5), 1: 1 - math.exp(-1.5)},
    "str(rng.choice(['a', 'b', 'c'], p=[0.2, 0, 0.8]))": {"a": 0.2, "c": 0.8},
    "int(rng.integers(1, 3, size=2).sum())": {2: 0.25, 3: 0.5, 4: 0.25},
    "int(rng.permutation([1, 1, 2])[0])": {1: 2 / 3, 2: 1 / 3},
    "random.choices('ab', [1, 3])[0]": {"a": 0.25, "b": 0.75},
    "random.randint(1, 2) * random.choice([1, 2])": {1: 0.25, 2: 0.5, 4: 0.25},
    "sum(random.sample([1, 2, 4], 2))": {3: 1 / 3, 5: 1 / 3, 6: 1 / 3},
}


def enumerated(call):
    chooser, found = Chooser(), defaultdict(float)
    with stand_ins.standing_in():
        stand_ins.draw_from(chooser)
        names = {"rng": chooser, "np": np, "random": random, "math": math}
        for chance, value in chooser.outcomes(lambda: eval(call, names)):
            found[value] += chance
    return found


@pytest.mark.parametrize("call", EXACT)
def test_each_outcome_gets_its_exact_chance(call):
    assert enumerated(call) == pytest.approx(EXACT[call], abs=1e-12)


@pytest.mark.parametrize(
    "call",
    [
        "float(rng.random()) < 0.5",
        "math.exp(rng.normal()) < 1",
        "rng.random() < rng.random()",
        "rng.random() == 0.5",
        "rng.dirichlet([1, 1])",
        "next(i for i in range(999) if rng.random() > 0.5)",
    ],
)
def test_a_use_of_a_whole_value_is_never_guessed_at(call):
    with pytest.raises(Unsupplied):
        enumerated(call)
