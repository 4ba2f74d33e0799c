import json
import warnings
from dataclasses import dataclass

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import stopenv
from helpers import assert_brackets, assert_mean, assert_near, problem
from stopenv import MultipleStopping, StopEnvError
from stopenv.expansion import Tree, optimum
from stopenv.plugins.known_values import known_values
from trees import random_tree


def brute_force(node, rights, refraction, at_least, closed=(), t=0, free_at=0, used=0):
    """The best over all policies, where falling short of `at_least` is worth minus infinity."""

    def then(free_at, used):
        if not node["children"]:
            return 0.0 if used >= at_least else -np.inf
        terms = rights, refraction, at_least, closed, t + 1, free_at, used
        return sum(p * brute_force(child, *terms) for p, child in node["children"])

    if used == rights or t < free_at or t in closed:
        return then(free_at, used)
    return max(then(free_at, used), node["reward"] + then(t + refraction, used + 1))


def best_sales(draws, items):
    """Of uniform offers, in closed form."""
    values = np.zeros(items + 1)
    for _ in range(draws):
        prices = np.diff(values)
        values[1:] += (1 - prices) ** 2 / 2
    return values[-1]


class Closed(stopenv.ScenarioTree):
    closed = ()

    def may_stop(self, t, state):
        return np.full(len(state), t not in self.closed)


def play(env, act, seeds):
    totals = []
    for seed in seeds:
        (observation, _), total, done = env.reset(seed=seed), 0.0, False
        while not done:
            observation, reward, done, _, _ = env.step(act(observation))
            total += reward
        totals.append(total)
    return np.array(totals)


@pytest.mark.long(but=["1]"])
@pytest.mark.parametrize("seed", range(24))
def test_small_trees_agree_with_brute_force(seed):
    rng = np.random.default_rng(seed)
    root, rights = random_tree(seed, 4, low=-1.0), int(rng.integers(1, 5))
    terms = rights, int(rng.integers(1, 4)), int(rng.integers(rights + 1))
    tree = Closed(root)
    tree.closed = tuple(np.flatnonzero(rng.random(4) < 0.25))
    best = brute_force(root, *terms, tree.closed)
    if best == -np.inf:
        with pytest.raises(StopEnvError, match="uses fit in dates 0 to 4"):
            MultipleStopping(tree, *terms)
        return
    several = MultipleStopping(tree, *terms)
    assert optimum(several) == pytest.approx(best, abs=1e-12)
    result = stopenv.compare(several, "exact,expansion,lsm,first", effort="low", paths=400)
    assert_near(result.upper, best, rounding=2e-3)
    for name, rounding in (("exact", 1e-5), ("expansion", 2e-3), ("lsm", 2e-2)):
        assert_near(result[name].value, best, rounding=rounding)
    assert result["first"].regret.mean >= -1e-12
    assert min(sum(score.stopping_counts) for score in result.agents) >= 400 * terms[2]


KNOWN = [
    pytest.param(id, params, known, id=f"{id}-{'-'.join(map(str, params.values()))}")
    for id in ("Swing-v0", "Bermudan-v0", "MaxCall-v0")
    for params, known in known_values(f"stopenv/{id}")
    if id == "Swing-v0" or "rights" in params
]


@pytest.mark.long(but=["Bermudan-v0-100-100-0.05-0.3-2]"])
@pytest.mark.parametrize(("id", "params", "known"), KNOWN)
def test_known_values(id, params, known):
    long = params.get("horizon", 0) > 100
    work = {"hinges": 0, "paths": 100} if long else {"paths": 500}
    solution = stopenv.solve(stopenv.make(id, **params), effort="low", **work)
    assert_brackets(solution, known.low, known.high, rounding=1e-2 if long else 4e-4)
    assert solution.gap <= (0.003 if long or "MaxCall" in solution.run.env else 1e-4)
    assert solution.run.known == known


def test_one_right_that_must_be_used_is_the_plain_problem():
    offers = problem(lambda t, state: state[:, 0] - 2, horizon=5)
    must, may = (stopenv.solve(MultipleStopping(offers, 1, 1, k), effort="low") for k in (1, 0))
    assert_brackets(must, best_sales(6, 1) - 2)
    assert (may.lower.mean, may.upper.mean, sum(may.score.stopping_counts)) == (0, 0, 0)


def test_an_episode_by_hand():
    env = stopenv.make(problem(lambda t, state: 0 * state[:, 0] + t + 1, horizon=7), rights=4,
                       refraction=2, at_least=3)  # fmt: skip
    assert env.reset(seed=0)[0][-2:].tolist() == [4, 0]
    steps = [env.step(action) for action in (1, 1, 0, 0, 0)]
    assert env.action_masks().tolist() == [False, True]
    future = env.clone_and_continue(3, seed=0).observations
    assert future[0, :, -2:].T.tolist() == [[4] + [3] * 7, [0, 1] + [0] * 6]
    assert len(set(future[:, 5, 2])) == 1 < len(set(future[:, 6, 2]))
    assert env.clone_and_continue(1).may_stop[0].tolist() == [True, False] + [True] * 6
    steps += [env.step(0) for _ in range(3)]
    assert [step[1] for step in steps] == [1, 0, 0, 0, 0, 6, 0, 8]
    assert [step[2] for step in steps] == [False] * 7 + [True]
    assert steps[5][0][[0, -2, -1]].tolist() == [6, 2, 1]


def test_both_checkers_are_silent():
    from stable_baselines3.common.env_checker import check_env as check_for_sb3

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for terms in ({"rights": 1}, {"rights": 3, "refraction": 2, "at_least": 2}):
            check_env(gymnasium.make("stopenv/Offers-v0", **terms).unwrapped)
            check_for_sb3(stopenv.make("Offers-v0", **terms))


def wary(t, observation):
    return observation[1] > 0.5 - 0.1 * observation[-2]


@pytest.mark.long(but=["NextStep"])
@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_the_env_the_vector_env_and_the_harness_agree(mode):
    offers = problem(lambda t, state: state[:, 0] - 0.4, horizon=8)
    several = MultipleStopping(offers, 3, 2, 2)
    score = stopenv.evaluate(several, wary, effort="low")
    by_hand = play(stopenv.make(several), lambda seen: wary(0, seen), range(1_000))
    assert_mean(by_hand, score.value.mean)
    lanes = stopenv.make_vec(several, 4_000, autoreset_mode=mode)
    observations, _ = lanes.reset(seed=0)
    totals, ends = np.zeros((2, 4_000)), np.zeros(4_000, int)
    for _ in range(20):
        observations, rewards, done, _, _ = lanes.step(wary(0, observations.T).astype(int))
        totals += rewards * (ends == [[0], [1]])
        ends += done
    assert_mean(totals.ravel(), score.value.mean)
    assert_near(score.plain_value, score.value.mean)


@pytest.mark.long(but=["expansion"])
@pytest.mark.parametrize("name", ["expansion", "lsm", "ppo", "last"])
def test_a_saved_policy_earns_its_score_by_hand(name, tmp_path):
    env = stopenv.make("Offers-v0", draws=10, rights=3)
    score = stopenv.evaluate(env, name, effort="low")
    best = 1.5 if name == "last" else best_sales(10, 3)
    assert_near(score.value, best, rounding=0.02 * best if name == "ppo" else 2e-3)
    score.agent.save(tmp_path / "policy")
    loaded = stopenv.load(tmp_path / "policy")
    by_hand = play(env, loaded.controller().act, range(300))
    assert_mean(by_hand, score.value.mean)
    assert (play(env, lambda _: score.agent.act(env), range(20)) == by_hand[:20]).all()
    with pytest.raises(StopEnvError, match="with 3 rights, but Offers has 2 rights"):
        stopenv.load(tmp_path / "policy", stopenv.make("Offers-v0", draws=10, rights=2))


def test_margins_are_infinite_where_there_is_no_choice(tmp_path):
    stopenv.solve(MultipleStopping(problem(), 2, 2, 2), effort="low").agent.save(tmp_path / "file")
    agent = stopenv.load(tmp_path / "file")
    margins = agent.margin([[0, 0.9, 0.9, 2, 0], [1, 0.1, 0.1, 2, 0], [1, 0.9, 0.9, 1, 1]])
    assert margins == pytest.approx([0.9 + 0.625 - 1, np.inf, -np.inf], abs=0.01)
    with pytest.raises(StopEnvError, match="ends with the rights left"):
        agent.predict([0, 0.9, 0.9, 3, 0])


@dataclass
class Sometimes(stopenv.Problem):
    """Uniform offers, which can be taken on half of the days."""

    horizon: int = 3

    def initial(self, n, rng):
        return rng.random((n, 2))

    def advance(self, t, state, rng):
        return rng.random(state.shape)

    def reward(self, t, state):
        return state[:, 0]

    def may_stop(self, t, state):
        return state[:, 1] < 0.5


def test_may_stop_that_depends_on_the_path():
    values = np.array([0, 0.5, 0.5])
    for _ in range(3):
        values[1:] += (1 - np.diff(values)) ** 2 / 4
    assert_brackets(stopenv.solve(MultipleStopping(Sometimes(), 2, 1, 1), effort="low"), values[2])
    with pytest.raises(StopEnvError, match="date 2, but may_stop forbids that on some paths"):
        MultipleStopping(Sometimes(), 2, at_least=2)


class Sale(gymnasium.Env):
    action_space, observation_space = gymnasium.spaces.Discrete(2), gymnasium.spaces.Box(0, 1)
    horizon = 4

    def __init__(self, items=1):
        self.items = items

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.t, self.left, self.offer = 0, self.items, self.np_random.random()
        return np.float32([self.offer]), {}

    def step(self, action):
        reward, self.t, self.left = self.offer * action, self.t + 1, self.left - action
        self.offer = self.np_random.random()
        return np.float32([self.offer]), reward, not self.left or self.t > 4, False, {}


@pytest.mark.long
def test_an_ordinary_env_is_told_how_and_then_solved():
    with pytest.raises(StopEnvError, match=r"let it end the episode.*MultipleStopping"):
        stopenv.solve(Sale(2))
    env = stopenv.make(Sale(), rights=2)
    solution = stopenv.solve(env, effort="low")
    assert_brackets(solution, best_sales(5, 2))
    assert solution.gap < 2e-5
    assert_mean(play(env, solution.agent.controller().act, range(200)), solution.lower.mean)


def test_an_env_that_ignores_some_stops_is_refused():
    class Locked(Sale):
        def step(self, action):
            return super().step(action * (self.t > 1))

    with pytest.raises(StopEnvError, match="two rights could collect one payoff"):
        MultipleStopping(Locked(), 2)


@pytest.mark.parametrize("name", ["rlsm", "dos", "tree", "expansion-nested"])
def test_an_agent_that_cannot_says_so_before_any_training(name):
    class Eager(stopenv.Agent):
        def learn(self, training):
            raise AssertionError

        stops = learn

    with pytest.raises(StopEnvError, match=f"{name} is for one stop, but this problem has 5 r"):
        stopenv.compare("Swing-v0", [Eager(), name])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: MultipleStopping("Offers-v0", 0), "rights must be a whole number"),
        (lambda: MultipleStopping("Offers-v0", 2, 1.5), "refraction must be a whole number"),
        (
            lambda: MultipleStopping("Offers-v0", 2, at_least=3),
            "at_least is 3, but rights is only 2",
        ),
        (lambda: MultipleStopping("Offers-v0", 9, 10, 7), "at most 6 uses .* refraction of 10"),
        (lambda: stopenv.make("Swing-v0", horizon=9_000, rights=900), "Use fewer rights"),
        (lambda: stopenv.make("Offers-v0", refraction=2), "Give that too"),
        (lambda: stopenv.solve("Swing-v0", terms=2), "later term is for one stop"),
        (lambda: stopenv.expand("Swing-v0"), "series is for one stop"),
        (lambda: Tree(stopenv.make("Secretary-v0", rights=2)), "series is for one stop"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(StopEnvError, match=message):
        call()


@pytest.mark.long
def test_a_suite_and_its_report(cli, tmp_path):
    params = "{ draws = 6, rights = 2, at_least = 1 }"
    suite = f'agents = ["lsm", "last"]\n[[problems]]\nenv = "Offers-v0"\nparams = {params}'
    (tmp_path / "suite.toml").write_text(suite)
    results = stopenv.benchmark(tmp_path / "suite.toml", tmp_path, seeds=1, effort="low", jobs=1)
    lsm, last = results.to_dict()["problems"][0]["agents"]
    assert lsm["value"]["mean"] == pytest.approx(best_sales(6, 2), abs=2e-3)
    assert (last["stopping_date"], last["value"]["mean"]) == pytest.approx((4.5, 1), abs=0.03)
    assert "2 rights, at least 1" in (tmp_path / "report.html").read_text()
    printed = cli("solve", "Offers-v0", "--rights=2", "--at-least=1", "--effort=low", "--json")
    assert json.loads(printed.stdout)["params"]["at_least"] == 1


def test_rights_that_are_never_worth_using_point_to_at_least():
    costs = problem(lambda t, x: -1 - x[:, 0], horizon=5)
    free, bound = (
        stopenv.solve(stopenv.MultipleStopping(costs, 3, at_least=n), effort="low") for n in (0, 3)
    )
    assert free.lower.mean == pytest.approx(0, abs=1e-9)
    assert "No right is ever worth using" in str(free)
    assert "at_least=3" in str(free)
    assert "rarer" not in str(free)
    assert "No right" not in str(bound)
