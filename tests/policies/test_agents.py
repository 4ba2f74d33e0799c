import json
import warnings
import zipfile

import numpy as np
import pytest
from stable_baselines3 import A2C, PPO

import ordinary_envs
import stopenv
import user_problems
from helpers import assert_near, problem, python, uniform_offers
from running_problems import FirmEnv
from stopenv_agents import SB3Agent

OFFERS = stopenv.make("Offers-v0", draws=6)
SETTINGS = {name: {"timesteps": 50_000} for name in ("ppo", "dqn", "a2c")}
LEARNERS = ["expansion", "expansion-nested", "lsm", "rlsm", "dos", "tree", "ppo", "dqn", "a2c"]


def small(name):
    return stopenv.make_agent(name, **SETTINGS.get(name, {}))


@pytest.mark.long(but=["expansion", "lsm", "ppo", "tree", "exact"])
@pytest.mark.parametrize("name", LEARNERS)
def test_each_agent_learns_and_survives_a_save(name, tmp_path):
    agent = small(name).fit(OFFERS, effort="low")
    score = stopenv.evaluate(OFFERS, agent, effort="low")
    assert (
        uniform_offers(6) - 0.015 < score.value.mean < uniform_offers(6) + 3.5 * score.value.stderr
    )
    assert score.fit_steps > 0
    agent.save(tmp_path / "policy")
    loaded = stopenv.evaluate(OFFERS, str(tmp_path / "policy"), effort="low")
    assert (loaded.value, loaded.fit_steps) == (score.value, score.fit_steps)


@pytest.mark.long
def test_ppo_reaches_late_dates_and_does_not_discount_twice():
    offers = stopenv.compare(stopenv.make("Offers-v0", draws=50), ["ppo"], effort="low")
    assert offers["ppo"].value.mean > 0.93
    call = stopenv.make("Bermudan-v0", kind="call", spot=44, rate=0.1, horizon=10)
    assert stopenv.compare(call, ["ppo"], effort="low")["ppo"].stopping_date.mean > 9.8


def test_one_budget_of_steps_binds_every_agent():
    agents = {name: stopenv.make_agent(name, timesteps=2000) for name in ("ppo", "dqn", "a2c")}
    agents |= {name: name for name in LEARNERS if name not in agents and name != "dos"}
    agents["dos"] = stopenv.make_agent("dos", updates=5)
    for score in stopenv.compare(OFFERS, agents, effort="low", steps=1500).agents:
        assert 500 < score.fit_steps <= 1500, score.name


def test_training_leaves_global_generators_alone_and_repeats():
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    one, other = (stopenv.make_agent("dqn", timesteps=5000).fit(OFFERS, jobs=j) for j in (1, 2))
    np.testing.assert_array_equal(*(a.export()["network"]["weights"][0] for a in (one, other)))
    assert (np.random.get_state()[1] == before).all()  # noqa: NPY002


def test_any_stable_baselines3_algorithm():
    agent = SB3Agent(A2C, {"learning_rate": 3e-3}, timesteps=15_000)
    assert stopenv.compare(OFFERS, [agent], effort="low").agents[0].value.mean > 0.72


@pytest.mark.parametrize("env", [OFFERS, ordinary_envs.Offers()])
def test_a_trained_model_is_scored_as_it_acts(env):
    model = PPO("MlpPolicy", env, seed=0, device="cpu")
    model.policy.action_net.bias.data[1] = 9  # always stop
    score = stopenv.evaluate(env, model, effort="low", paths=200)
    assert (score.name, score.stopping_date.mean) == ("PPO", 0)
    with pytest.raises(stopenv.StopEnvError, match="takes observations"):
        stopenv.evaluate("MaxCall-v0", model)


def test_functions_for_one_observation_or_a_batch():
    rules = [lambda t, seen: seen[1] > 0.5, lambda t, seen: seen[:, 1] > 0.5]
    rules.append(lambda t, seen: np.einsum("ij,j->i", seen, [0, 1, 0]) > 0.5)
    single, *batched = stopenv.compare(OFFERS, rules, effort="low").agents
    assert {score.value for score in batched} == {single.value}
    with pytest.raises(IndexError):
        stopenv.evaluate(OFFERS, lambda t, seen: seen[3] > 0, effort="low")
    assert_near(single.value, 0.75 * (1 - 0.5**5) + 0.5**6)


def test_own_agents_and_settings_on_the_command_line(cli, tmp_path):
    (tmp_path / "own.py").write_text(
        "import stopenv\n"
        "class At(stopenv.Agent):\n"
        "    def __init__(self, date=0): self.date = date\n"
        "    def learn(self, training): print('noise')\n"
        "    def stops(self, t, seen): return seen[:, 0] >= self.date\n"
        "def third(t, seen): return t == 3\n"
    )
    shared = ("compare", "Offers-v0", "--set", "draws=6", "--effort", "low")
    own = ("--agents", f"{tmp_path}/own.py:At,{tmp_path}/own.py:third", "--agent-set", "At.date=2")
    scores = json.loads(cli(*shared, *own, "--json").stdout)["agents"]
    assert [score["stopping_date"]["mean"] for score in scores] == [2, 3]
    assert "if reward > 0.6" in cli(*shared, "--agents", "tree", "--agent-set", "splits=1").stdout


@pytest.mark.long
def test_a_new_process_takes_the_same_decisions(cli, tmp_path):
    cli("solve", "MaxCall-v0", "--effort", "low", "--save", tmp_path / "call.policy")
    env = stopenv.make("MaxCall-v0")
    env.reset()
    rows = env.clone_and_continue(100, seed=0).observations[:, :-1].reshape(-1, 7)
    np.save(tmp_path / "rows.npy", rows)
    code = "import stopenv, numpy; policy = stopenv.load('call.policy'); "
    code += "print(policy.margin(numpy.load('rows.npy')).tolist())"
    margins = json.loads(python("-c", code, cwd=tmp_path).stdout)
    assert margins == stopenv.solve(env, effort="low").agent.margin(rows).tolist()


def test_policies_of_unregistered_problems(tmp_path):
    chain = stopenv.MarkovChain([[0.5, 0.5], [0.2, 0.8]], [0.2, 1.0], 4, discount=0.9)
    for name in ("exact", "first", "last", "lsm"):
        agent = stopenv.make_agent(name).fit(chain, effort="low")
        agent.save(tmp_path / name)
        rows = [[1, 0.18, 0], [1, 0.9, 1]]
        assert (stopenv.load(tmp_path / name).predict(rows)[0] == agent.predict(rows)[0]).all()
    featured = problem()
    featured.features = lambda t, seen: seen**2
    stopenv.make_agent("lsm").fit(featured, effort="low").save(tmp_path / "own")
    with pytest.raises(stopenv.StopEnvError, match="needs the code"):
        stopenv.load(tmp_path / "own")
    assert stopenv.load(tmp_path / "own", featured).predict([2, 0.9, 0.9])[0] == 1


def test_a_problem_changed_after_it_was_made_is_not_rebuilt_from_its_id(tmp_path):
    env = stopenv.make("BestChoice-v0", draws=3)
    env.problem.features = lambda t, seen: 100 * seen
    agent = stopenv.make_agent("lsm").fit(env, effort="low")
    agent.save(tmp_path / "policy")
    today = [0, 0.25, 0.5, 0.5]
    assert stopenv.load(tmp_path / "policy", env).margin(today) == agent.margin(today)


def test_damaged_newer_and_mismatched_files(tmp_path):
    good, bad = tmp_path / "good", tmp_path / "bad"
    small("lsm").fit(OFFERS, effort="low").save(good)
    with pytest.raises(stopenv.StopEnvError, match="horizon 5"):
        stopenv.load(good, user_problems.Burglar)
    data = good.read_bytes()
    place = data.index(b"\n", data.rindex(b"\x93NUMPY")) + 1  # the first number of an array
    flipped = data[:place] + bytes([data[place] ^ 1]) + data[place + 1 :]
    for damaged in (b"", data[: len(data) // 2], flipped):
        bad.write_bytes(damaged)
        with pytest.raises(stopenv.StopEnvError, match="damaged"):
            stopenv.load(bad)
    edits = {
        "newer stopenv": lambda index: index.update(version=99),
        "damaged": lambda index: index["policy"]["continuation"].pop(),
        "Unknown agent": lambda index: index.update(agent="os:system"),
    }
    for words, edit in edits.items():
        with zipfile.ZipFile(good) as source, zipfile.ZipFile(bad, "w") as target:
            for name in source.namelist():
                content = source.read(name)
                if name == "index.json":
                    edit(index := json.loads(content))
                    content = json.dumps(index)
                target.writestr(name, content)
        with pytest.raises(stopenv.StopEnvError, match=words):
            stopenv.load(bad)


@pytest.mark.long
def test_intervals_cover_the_truth_at_their_stated_rate():
    env, truth = stopenv.make("Offers-v0", draws=2), 0.7 * 0.5 + 0.3 * 0.85

    def rule(t, observations):
        return observations[:, 1] > 0.7

    scores = [stopenv.evaluate(env, rule, seed=seed, effort="low", jobs=1) for seed in range(200)]
    assert 0.92 <= np.mean([score.value.covers(truth) for score in scores]) <= 0.98


class Firm(stopenv.RunningProblem):
    horizon, discount = None, 0.9

    def initial(self, n, rng):
        return np.zeros(n)

    def advance(self, t, x, rng):
        return 0.9 * x + 0.2 * rng.standard_normal(len(x))

    def running_reward(self, t, x):
        return np.exp(x) - 0.7


@pytest.mark.filterwarnings("error::stopenv.StopEnvWarning")
def test_with_no_horizon_a_late_date_is_never_blamed():
    agent = stopenv.solve(Firm, effort="low").agent
    assert agent.predict([[5_000, 0, -1.1], [5_000, 0, 0]])[0].tolist() == [1, 0]
    with pytest.warns(stopenv.StopEnvWarning, match=r"never fitted near .90.. \(the state is"):
        agent.predict([5_000, 0, 90])


def test_a_policy_that_is_loaded_for_other_parameters_warns(tmp_path):
    env, path = stopenv.make("Bermudan-v0", horizon=3), tmp_path / "put.policy"
    stopenv.make_agent("lsm").fit(env, effort="low").save(path)
    with warnings.catch_warnings(action="error"):
        stopenv.load(path, env)
    with pytest.warns(stopenv.StopEnvWarning, match=r"fitted with strike=40(\.0)?, not 45"):
        stopenv.load(path, stopenv.make("Bermudan-v0", horizon=3, strike=45))


def test_a_rule_that_fails_is_told_how_it_is_called():
    with pytest.raises(IndexError, match="flat array"):
        stopenv.evaluate("Offers-v0", lambda t, seen: seen["offer"] > 0.5, effort="low", paths=10)


def test_a_controller_asks_for_the_rewards_that_its_env_pays_on_the_way():
    env = FirmEnv()
    controller = (
        stopenv.make_agent("last").fit(stopenv.make(env, horizon=4), effort="low").controller()
    )
    with warnings.catch_warnings(action="error"):
        action = controller.act(env.reset(seed=0)[0])
        action = controller.act(*env.step(action)[:2])
    with pytest.warns(stopenv.StopEnvWarning, match="pays rewards before the stop"):
        controller.act(env.step(action)[0])
