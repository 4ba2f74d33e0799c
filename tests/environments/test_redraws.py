"""Envs that draw ahead get fresh futures with the right law, and no agent meets the real one."""

# ruff: noqa: NPY002

import random
from random import gauss

import numpy as np
import pytest
from scipy import stats

import found_envs
import hidden_envs
import ordinary_envs
import stopenv
from helpers import assert_brackets, assert_mean, assert_near, play_by_hand, uniform_offers
from stopenv.environments.conditioned.redraws import Redraws
from stopenv.environments.conditioned.tapes import Order, TapeReader, uniforms
from stopenv.environments.ordinary import conditioning
from stopenv.expansion import estimate_z

FOUR_OFFERS = uniform_offers(4)
MODULE_GENERATOR = np.random.default_rng(3)


@pytest.fixture(autouse=True)
def short_runs(low_effort_in):
    low_effort_in(1.2)


def drawing_ahead(draw):
    """Four uniform offers, which `draw(env, seed)` makes at `reset`."""

    class Ahead(ordinary_envs.DrawnInAdvance):
        def __init__(self):
            self.old, self.own = np.random.RandomState(1), random.Random(1)

        def prepare(self, seed):
            self.offers = draw(self, seed)

    return Ahead


class ImportedByName(ordinary_envs.DrawnInAdvance):
    def prepare(self, seed):
        self.offers = stats.norm.cdf([gauss(0, 1) for _ in range(4)])


class FromTheModule(ordinary_envs.DrawnInAdvance):
    def prepare(self, seed):
        self.offers = MODULE_GENERATOR.random(4)


def seeding_the_global_stream(env, seed):
    np.random.seed(seed)
    return np.random.rand(4)


AHEAD = {
    "one call": drawing_ahead(lambda env, seed: env.np_random.random(4)),
    "a loop": drawing_ahead(lambda env, seed: [env.np_random.uniform() for _ in range(4)]),
    "backwards": drawing_ahead(lambda env, seed: env.np_random.random((20, 2))[::-1, 1]),
    "np.random": drawing_ahead(lambda env, seed: np.random.uniform(size=4)),
    "np.random.seed": drawing_ahead(seeding_the_global_stream),
    "random": drawing_ahead(lambda env, seed: [random.random() for _ in range(4)]),
    "RandomState": drawing_ahead(lambda env, seed: env.old.rand(4)),
    "Random": drawing_ahead(lambda env, seed: [env.own.random() for _ in range(4)]),
    "default_rng": drawing_ahead(lambda env, seed: np.random.default_rng(seed).random(4)),
    "a drawn seed": drawing_ahead(
        lambda env, seed: np.random.default_rng(env.np_random.integers(2**32)).random(4)
    ),
    "new RandomState": drawing_ahead(lambda env, seed: np.random.RandomState(seed).rand(4)),
    "new Random": drawing_ahead(lambda env, seed: [random.Random(seed).random(), *env.old.rand(3)]),
    "scipy": drawing_ahead(lambda env, seed: stats.uniform.rvs(size=4)),
    "beta": drawing_ahead(lambda env, seed: [env.np_random.beta(1.37, 1) ** 1.37 for _ in "1234"]),
    "imported by name": ImportedByName,
    "module": FromTheModule,
    "iterator": ordinary_envs.HiddenIterator,
}


@pytest.mark.long(but=["one call", "default_rng"])
@pytest.mark.parametrize("name", AHEAD)
def test_offers_drawn_at_reset_on_any_generator(name):
    solution = stopenv.solve(AHEAD[name], effort="low")
    assert (solution.upper_kind, solution.run.warnings) == ("observed", [])
    assert "resamples those" in str(solution)
    assert_brackets(solution, FOUR_OFFERS)
    assert solution.upper.mean < FOUR_OFFERS + 0.02  # hindsight gives 0.8


@pytest.mark.long
@pytest.mark.parametrize(
    "name", ["Secretary", "SecretaryOfMarks", "SecretaryFromTheEnd", "RedAndBlack", "Lifetime"]
)
def test_shuffles_ranks_and_lifetimes(name, low_effort_in):
    low_effort_in(6)
    env = getattr(hidden_envs, name)
    solution, optimum = stopenv.solve(env, effort="low"), hidden_envs.OPTIMA[env]()
    assert (solution.upper_kind, solution.run.warnings) == ("observed", [])
    assert_brackets(solution, optimum)
    assert solution.upper.mean - 3 * solution.upper.stderr < 1.05 * optimum
    assert_mean(play_by_hand(env(), solution.agent.controller(), 10_000), solution.lower.mean, 5)


@pytest.mark.long
@pytest.mark.parametrize(
    ("make", "optimum", "width"),
    [
        (found_envs.PutDrawnAtReset, found_envs.PUT, 0.005 * found_envs.PUT),
        (found_envs.PutOnAGenerator, found_envs.PUT, 0.02 * found_envs.PUT),
        (hidden_envs.Balloon, 0.38996, 0.02 * 0.39),
        (found_envs.blackjack, -0.04311, 0.04),
    ],
)
def test_the_default_effort_gives_a_narrow_interval(make, optimum, width):
    solution = stopenv.solve(make())
    assert (solution.upper_kind, solution.run.warnings) == ("observed", [])
    assert_brackets(solution, optimum, rounding=1e-4)
    assert solution.interval[1] - solution.interval[0] <= width


def test_branches_keep_the_past_and_have_the_law_of_the_future():
    env = stopenv.make(AHEAD["one call"])
    shown = [env.reset(seed=0)[0], env.step(0)[0]]
    paths = env.clone_and_continue(1_500, seed=0)
    assert (paths.observations[:, :2] == shown).all()
    assert stats.kstest(paths.rewards[:, 2:].ravel(), "uniform").pvalue > 1e-3
    assert env.step(0)[0][2] not in paths.observations[:, 2, 2]


def test_a_hidden_limit_is_redrawn_given_that_it_has_not_been_reached():
    env, seed, size = stopenv.make(hidden_envs.Balloon), 0, 0.0
    while not 0.55 < size < 0.6:  # five limits in six are lower
        (observation, _), seed = env.reset(seed=seed), seed + 1
        while observation[2] < 0.55 and not observation[-1] and observation[0] < env.horizon - 1:
            observation = env.step(0)[0]
        size = observation[2] * (not observation[-1])
    later = size + np.random.default_rng(0).normal(0.05, 0.02, 100_000)
    survives = np.minimum(stats.norm.sf(later, 0.5, 0.05) / stats.norm.sf(size, 0.5, 0.05), 1)
    burst = env.clone_and_continue(3_000, seed=0).observations[:, int(observation[0]) + 1, -1]
    assert_mean(burst, 1 - survives.mean())


class Peeker(stopenv.Planner):
    """It takes one branch for the real future, and would earn 0.8 if it were."""

    def decide(self, t, history):
        rewards = history.clone_and_continue(1, date=t).rewards
        return rewards[:, t] >= rewards[:, t + 1 :].max(axis=1)


def peekers_value():
    """It stops on `x` with `k` offers to come with chance `x^k`."""
    value = 0.5
    for k in (1, 2, 3):
        value = 1 / (k + 2) + value * k / (k + 1)
    return value


def test_a_planner_never_meets_the_real_future():
    score = stopenv.evaluate(AHEAD["one call"], Peeker(), effort="low", paths=1_000)
    assert_near(score.plain_value, peekers_value())
    assert_near(score.real_value, peekers_value())
    real = AHEAD["one call"]()
    assert_mean(play_by_hand(real, score.agent.controller(real), 1_000), peekers_value())


def test_a_planner_meets_no_future_that_redraws_fail_to_replace(monkeypatch):
    env = stopenv.make(AHEAD["one call"])
    monkeypatch.setattr("stopenv.environments.conditioned.redraws.TRIES", 0)
    score = stopenv.evaluate(env, Peeker(), effort="low", paths=600, jobs=1)
    assert_near(score.upper, 0.8)  # every state now keeps its draws, and the bound is still valid
    assert score.plain_value.mean < FOUR_OFFERS + 3 * score.plain_value.stderr


@pytest.mark.long
def test_the_papers_series_and_estimates():
    env = stopenv.make(AHEAD["a loop"])
    sums = stopenv.expand(env, 2, "nested", effort="low", paths=400, inner=8).partial_sums
    assert_near(sums[0], 0.8)
    assert sums[1].mean + 3 * sums[1].stderr > FOUR_OFFERS
    assert sums[1].mean < sums[0].mean - 0.01
    env.reset(seed=0)
    assert estimate_z(env, 2, inner=8, replicates=4).std() > 0


@pytest.mark.long
def test_the_nested_agent_on_the_put_drawn_at_reset(low_effort_in):
    low_effort_in(6)
    score = stopenv.evaluate(found_envs.PutDrawnAtReset, "expansion-nested", effort="low")
    assert score.value.mean + 3 * score.value.stderr > 0.99 * found_envs.PUT
    assert score.value.mean - 3 * score.value.stderr < found_envs.PUT


@pytest.mark.parametrize("offer", ["uniform", "die"])
def test_a_cause_that_is_too_rare_for_the_probe_reaches_no_branch(offer):
    class Jackpot(ordinary_envs.Offers):
        def prepare(self, seed):
            self.lucky = self.np_random.random() < 0.004

        def draw(self):
            rng = self.np_random
            return (rng.random() if offer == "uniform" else rng.integers(6)) + 100 * (
                self.lucky and self.t == 3
            )

    env = stopenv.make(Jackpot)
    env.reset(seed=0)
    assert_mean(env.clone_and_continue(4_000, seed=0).rewards[:, 3] > 50, 0.004)
    assert env.problem.needs_the_env is False


def test_a_rare_cause_that_only_a_stop_shows_is_warned_of():
    class Cursed(ordinary_envs.Offers):
        def prepare(self, seed):
            self.cursed = self.np_random.random() < 1e-6

        def pay(self):
            return self.offer - 1e6 * self.cursed

    with pytest.warns(stopenv.StopEnvWarning, match="may miss it"):
        stopenv.solve(Cursed, effort="low", paths=50)


def test_continuous_readings_of_a_cause_stay_informed():
    class ReadAhead(hidden_envs.NoisyReadings):
        def begin(self):
            self.noise = self.np_random.normal(0, 1.5, self.horizon + 1)
            return super().begin()

        def move(self):
            return self.sign + self.noise[self.t], -0.02, False

    assert stopenv.make(hidden_envs.NoisyReadings).problem.upper_kind == "informed"
    checked = stopenv.check(ReadAhead)
    assert "even after stopenv resamples" in checked.problems[0]


def test_a_draw_with_no_quantile_function_is_redrawn_but_cannot_be_shadowed():
    env = drawing_ahead(lambda env, seed: [env.np_random.power(1) for _ in range(4)])
    solution = stopenv.solve(env, effort="low")
    assert solution.upper_kind == "informed"
    assert_brackets(solution, FOUR_OFFERS)
    assert solution.upper.mean < 0.78


def test_a_seed_that_is_used_twice_is_not_taken_for_fresh_draws():
    def twice(env, seed):
        seed = env.np_random.integers(2**32)
        return np.concatenate([np.random.default_rng(seed).random(2) for _ in range(2)])

    solution = stopenv.solve(drawing_ahead(twice), effort="low")
    assert solution.upper_kind == "hindsight"
    assert_near(solution.upper, 2 / 3)


def test_a_short_cut_that_proves_wrong_is_given_up():
    class Swapping(ordinary_envs.DrawnInAdvance):
        """Once `swaps` is set, a step changes the array that it shows from."""

        swaps = np.zeros(1, bool)

        def draw(self):
            if self.t == 1 and self.swaps[0]:
                self.offers[2] *= self.offers[2]
            return super().draw()

    env = stopenv.make(Swapping)
    assert env.problem.source.carriers == [("offers",)]
    Swapping.swaps[0] = True
    offers, value = (np.arange(10_000) + 0.5) / 10_000, 0.5
    for power in (2, 1, 1):
        value = np.maximum(offers**power, value).mean()
    assert_brackets(stopenv.solve(env, effort="low", jobs=1), value)
    assert env.problem.source.carriers is None


def test_a_wrong_schedule_only_loosens_the_bound():
    env = stopenv.make(AHEAD["one call"])
    source = env.problem.source
    source.schedule.dates[:4] = 1, 0, 0, 3  # the first has been shown, and the third has not
    env.problem.source = Redraws(source.player, source.schedule, source.horizon)
    solution = stopenv.solve(env, effort="low", paths=300, inner=4, jobs=1)
    assert_brackets(solution, FOUR_OFFERS)
    assert_near(solution.lower, solution.score.real_value.mean, rounding=0.03)


def test_one_seed_gives_the_same_numbers_on_any_number_of_cores():
    env = stopenv.make(hidden_envs.Lifetime)
    one, two = (stopenv.solve(env, effort="low", jobs=jobs) for jobs in (1, 2))
    assert (one.lower, one.upper) == (two.lower, two.upper)


def test_a_fault_of_ours_is_reported(monkeypatch):
    monkeypatch.setattr(conditioning, "redraws_of", None)
    with pytest.warns(stopenv.StopEnvWarning, match="report this as a bug"):
        assert stopenv.solve(AHEAD["one call"], effort="low").upper_kind == "hindsight"


def test_the_replacements_of_generators_are_put_back():
    def generators():
        return np.random.default_rng, np.random.RandomState, random.Random, gauss, MODULE_GENERATOR

    before = generators()
    stopenv.make(ImportedByName)
    assert generators() == before


CALLS = [
    "rng.permutation(5)[1]",
    "rng.permutation([3.0, 1.0, 2.0]) @ [1, 3, 9]",
    "rng.choice(6, 3, replace=False) @ [1, 6, 36]",
    "rng.choice([1, 5, 7], 2, replace=False, p=[0.2, 0.3, 0.5])[1]",
    "rng.normal(1, 2, 20).cumsum()[[3, 19]].prod()",
    "rng.gamma(2.37, size=3).sum()",
    "rng.gamma(0.37, 2) + rng.beta(1.1, 2.3)",
    "rng.multivariate_normal([0, 1], [[1, 0.5], [0.5, 2]]).prod()",
    "rng.dirichlet([1, 2])[0] * rng.triangular(0, 1, 3)",
    "rng.random(60)[[2, 50, 59]].prod()",
]


@pytest.mark.long(but=["permutation(5)"])
@pytest.mark.parametrize("order", Order, ids=lambda order: order.name)
@pytest.mark.parametrize("call", CALLS)
def test_a_tape_gives_numpys_law_and_the_same_draws_again(call, order):
    code, reader, rng = compile(call, "", "eval"), TapeReader(order), np.random.default_rng(0)
    tapes = uniforms(rng, (2_000, reader.length_for(24)))

    def read(tape):
        reader.load_first(tape)
        return eval(code, {"rng": reader})

    taped, real = list(map(read, tapes)), [eval(code, {"rng": rng}) for _ in tapes]
    assert stats.ks_2samp(taped, real).pvalue > 1e-4
    assert read(tapes[0]) == taped[0]
