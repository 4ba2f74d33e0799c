"""`Switching`: its bounds, agents, envs, files and pictures, and the graphs that are refused."""

import warnings

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import stopenv
from helpers import assert_brackets, assert_mean, assert_near, play_by_hand
from running_problems import RoundTrip, round_trip
from stopenv import StopEnvError

SHORT = RoundTrip(horizon=10)
OPTIMUM = round_trip(10)[0]
SMALL_STORE = {"capacity": 5, "horizon": 12}


@pytest.fixture(scope="module")
def solution():
    return stopenv.solve(SHORT, effort="low")


def variant(**members):
    own = {name: staticmethod(x) if callable(x) else x for name, x in members.items()}
    return type("Variant", (RoundTrip,), own)(horizon=4)


def test_the_grid_gives_the_published_round_trip():
    assert round_trip()[0] == pytest.approx(0.95288, abs=1e-5)


@pytest.mark.long
@pytest.mark.parametrize(
    ("env", "params", "value", "rounding", "width"),
    [
        (RoundTrip, {}, 0.95288, 1e-5, 5e-4),
        ("Storage-v0", {}, 656.153, 1e-3, 3e-4),
        ("Mine-v0", {}, 7.8979, 1e-4, 2e-3),
        ("Mine-v0", {"is_open": False}, 8.0710, 1e-4, 2e-3),
        ("Plant-v0", {}, 82.553, 1e-3, 3e-3),
        ("Storage-v0", {"factors": 2}, 685.17, 0.03, 6e-4),
    ],
)
def test_the_default_effort_gives_a_narrow_interval(env, params, value, rounding, width):
    found = stopenv.solve(stopenv.make(env, **params))
    assert_brackets(found, value, rounding=rounding)
    assert np.ptp(found.interval) < width * value


def test_the_boundary_has_each_modes_level(solution):
    assert_brackets(solution, OPTIMUM)
    found = solution.boundary().set_index(["date", "mode"])
    buy, sell = round_trip(5)[1]
    assert found.level[5].to_dict() == pytest.approx({"flat": buy, "long": sell}, abs=0.005)
    assert found.loc[(5, "flat"), ["below", "above"]].tolist() == ["trade", "wait"]


def test_a_boundary_ignores_an_idle_coordinate_and_is_refused_where_there_is_none():
    class Noisy(RoundTrip):
        coordinate_names = ("noise", "price")

        def initial(self, n, rng):
            return np.zeros((n, 2))

        def advance(self, t, x, rng):
            return 0.9 * x + 0.3 * rng.standard_normal(x.shape)

        def choices(self, t, mode, x):
            return super().choices(t, mode, x[:, 1])

    found = stopenv.solve(Noisy(10), effort="low").boundary().set_index(["date", "mode"])
    assert set(found.coordinate) == {"price"}
    assert found.level[5, "long"] == pytest.approx(round_trip(5)[1][1], abs=0.02)
    plant = stopenv.solve(stopenv.make("Plant-v0", coordinates=3, horizon=5), effort="low")
    with pytest.raises(StopEnvError, match="No one coordinate of Plant settles"):
        plant.boundary()
    assert plant.plot().axes[0].get_ylabel() == "reward of run"


@pytest.mark.parametrize(
    "make",
    [
        lambda: stopenv.make(SHORT),
        lambda: gymnasium.make("stopenv/Storage-v0", **SMALL_STORE).unwrapped,
    ],
)
def test_both_checks_of_the_env_are_silent(make):
    from stable_baselines3.common import env_checker

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(make(), skip_render_check=make().spec is None)
        env_checker.check_env(make())


def test_a_saved_policy_plays_the_env_with_none_of_the_problems_code(solution, tmp_path):
    solution.agent.save(tmp_path / "trip.policy")
    loaded, env = stopenv.load(tmp_path / "trip.policy"), stopenv.make(SHORT)
    assert_mean(play_by_hand(env, loaded.controller(), 10_000), OPTIMUM)
    rows = env.clone_and_continue(20, seed=0).observations.reshape(-1, 7)
    assert np.array_equal(loaded.predict(rows)[0], solution.agent.predict(rows)[0])
    assert np.array_equal(loaded.margin(rows) > 0, loaded.predict(rows)[0] > 0)
    observation, ended = env.reset(seed=1)[0], False
    while not ended:
        action = loaded.act(env)
        assert action == loaded.predict(observation)[0]
        observation, _, ended, _, _ = env.step(action)
    with pytest.raises(StopEnvError, match="fitted to a problem with 2 modes and the actions wait"):
        stopenv.load(tmp_path / "trip.policy", "Plant-v0")
    with pytest.raises(StopEnvError, match="its mode, a whole number from 0 to 1; got 2"):
        loaded.predict([0, 2, 0, 0, 0, 1, 1])


def test_clones_keep_the_past_and_give_every_actions_reward():
    env = stopenv.make(SHORT, render_mode="ansi")
    first = env.reset(seed=0)[0]
    second = env.step(1)[0]
    paths = stopenv.clone_and_continue(env, 500, seed=0)
    assert np.array_equal(paths.observations[7, :2], [first, second])
    prices = paths.observations[..., 2]
    assert paths.rewards[..., 1, 1] == pytest.approx(prices - 0.05)
    assert (paths.rewards[:, -1, 1, 0] == -np.inf).all()
    assert_mean(prices[:, 3], 0.81 * second[2])
    assert paths.clone_and_continue(2, date=4).observations.shape == (1000, 11, 7)
    assert "mode" in env.render()


def test_functions_and_agents_give_numbers_or_names():
    def by_name(t, observation):
        return (
            "trade"
            if (observation[2] < -0.3 if observation[1] == 0 else observation[2] > 0)
            else "wait"
        )

    class ByNumber(stopenv.Agent):
        def learn(self, training):
            assert training.sample(3).shape == (11, 3, 7)

        def stops(self, t, observations):
            return (
                np.where(observations[:, 1] == 0, observations[:, 2] < -0.3, observations[:, 2] > 0)
                * 1
            )

    result = stopenv.compare(SHORT, [by_name, ByNumber, "last", "lsm"], effort="low", paths=2000)
    assert result["by_name"].value == result["ByNumber"].value
    assert_near(result["last"].value, 0.0)
    assert 0.98 * OPTIMUM < result["lsm"].value.mean < OPTIMUM + 4 * result["lsm"].value.stderr
    earned = play_by_hand(stopenv.make(SHORT), result["by_name"].agent.controller(), 20_000)
    assert_mean(earned, result["by_name"].value.mean)
    with pytest.raises(StopEnvError, match="a name among wait, trade; it gave 2"):
        stopenv.evaluate(SHORT, lambda t, observation: 2, effort="low")


@pytest.mark.parametrize("name", ["rlsm", "dos", "tree", "expansion-nested", "first"])
def test_an_agent_that_cannot_says_so_before_any_training(name):
    class Eager(stopenv.Agent):
        def learn(self, training):
            raise AssertionError

        stops = learn

    with pytest.raises(StopEnvError, match=f"{name} is for one stop, but RoundTrip has 2 modes"):
        stopenv.compare(SHORT, [Eager(), name])


@pytest.mark.long
def test_ppo_comes_within_3_percent_on_the_round_trip():
    assert stopenv.evaluate(RoundTrip, "ppo").value.mean > 0.97 * 0.95288


@pytest.mark.long
@pytest.mark.parametrize("name", ["ppo", "dqn", "a2c", "sb3"])
def test_reinforcement_learners_fill_a_store(name, tmp_path):
    env = stopenv.make("Storage-v0", **SMALL_STORE, volatility=4.0, persistence=0.3)
    score = stopenv.evaluate(env, name, effort="low")
    assert 0.7 * score.upper.mean < score.value.mean < score.upper.mean
    if name != "sb3":
        score.agent.save(tmp_path / "rl.policy")
        again = stopenv.evaluate(env, tmp_path / "rl.policy", effort="low")
        assert again.value == score.value


@pytest.mark.long
def test_a_model_trained_on_the_env_is_scored_as_it_plays_there():
    from stable_baselines3 import PPO

    env = stopenv.make("Storage-v0", **SMALL_STORE)
    model = PPO("MlpPolicy", env, n_steps=256, seed=0, device="cpu").learn(512)
    model.policy.action_net.bias.data[2] += 2  # or it may never trade
    model.policy.action_net.bias.data[1] += 4
    score = stopenv.evaluate(env, model, effort="low")
    earned = play_by_hand(env, score.agent.controller(), 8_000)
    assert earned.std() > 20 * score.value.stderr
    assert_mean(earned, score.value.mean)


@pytest.mark.long
def test_sensitivities():
    slope = (round_trip(10, 0.051)[0] - round_trip(10, 0.049)[0]) / 0.002
    assert_near(
        stopenv.solve(SHORT, effort="low", sensitivities=["fee"]).sensitivities["fee"], slope
    )


@pytest.mark.long
def test_a_suite_and_the_reports(solution, tmp_path):
    suite = """
        agents = ["expansion", "lsm", "last"]
        seeds = 1
        effort = "low"
        paths = 300
        problems = [{ env = "Storage-v0", params = { capacity = 5, horizon = 12 } }]
    """
    (tmp_path / "suite.toml").write_text(suite)
    found = stopenv.benchmark(tmp_path / "suite.toml", out=tmp_path / "out").to_dict()["problems"][
        0
    ]
    direct = stopenv.compare(
        stopenv.make("Storage-v0", **SMALL_STORE), "expansion,lsm,last", effort="low", paths=300
    )
    for agent in found["agents"]:
        assert agent["value"]["mean"] == pytest.approx(direct[agent["name"]].value.mean, abs=1e-9)
    assert stopenv.load_results(tmp_path / "out").to_dict()["problems"][0]["actions"] == [
        "wait",
        "buy",
        "sell",
    ]
    assert "The colour is the action" in (tmp_path / "out" / "report.html").read_text()
    for result, word in ((direct, "The colour is the action"), (solution, "Which action to take")):
        stopenv.write_report(result, tmp_path / "page.html")
        assert word in (tmp_path / "page.html").read_text()


def test_the_plot_names_the_modes_and_the_actions(solution):
    figure = solution.plot()
    assert [axes.get_title() for axes in figure.axes] == ["mode 'flat'", "mode 'long'"]
    assert [text.get_text().strip() for text in figure.legends[0].texts] == ["wait", "trade"]


def choices(**actions):
    """Each action is a function of the mode and the state."""
    return lambda t, mode, x: {name: action(mode, x) for name, action in actions.items()}


def wait(mode, x):
    return mode, 0.0


@pytest.mark.parametrize(
    ("members", "message"),
    [
        (
            {"choices": choices(wait=wait, buy=lambda m, x: (m + (x > 0), 0.0))},
            r"action 'buy' at date 4, gives a next mode that depends on the path, from mode 'flat'",
        ),
        (
            {"choices": choices(wait=wait, buy=lambda m, x: (m + 1, x[:, None]))},
            r"action 'buy' at date 4, gives rewards of shape \(\d+, 1\) for 2 modes",
        ),
        ({"choices": choices(buy=lambda m, x: (m[:, 0], x))}, r"next modes of shape \(2,\)"),
        ({"choices": choices(buy=lambda m, x: (m / 2, x))}, "from mode 'long' to 0.5"),
        ({"choices": choices(buy=lambda m, x: ("short", x))}, "gives the mode 'short'"),
        ({"choices": choices(buy=lambda m, x: x)}, "must give a pair"),
        ({"choices": lambda t, mode, x: [(mode, 0)]}, "choices gave list at date 4"),
        ({"choices": choices()}, "gives no action at any date"),
        (
            {"final_reward": lambda mode, x: np.zeros(3)},
            r"final_reward gives rewards of shape \(3,\)",
        ),
        (
            {"choices": choices(wait=wait, buy=lambda m, x: (m + 1, x)), "start": "long"},
            r"no feasible schedule from mode 'long': none gets past date 4. There, in mode 'long', "
            r"'wait' leads to mode 'long', whose final_reward is -inf; 'buy' leads out of range",
        ),
        (
            {"choices": choices(wait=wait, turn=lambda m, x: (1 - m, np.where(x > 0, x, -np.inf)))},
            r"mode 'long' at date 4 is a dead end on some paths and not on others",
        ),
        (
            {"modes": 5_001},
            "modes, or the number of its names, must be a whole number from 1 to 5,000",
        ),
        ({"modes": [1, 2]}, "must be a count, or names as text"),
        ({"choices": choices(buy=lambda m, x: (m, x * (m == "short")))}, "the mode 'short'"),
        ({"ends": lambda t, x: x > 0}, "defines `ends`, which a Switching does not use"),
        ({"modes": ("on", "on")}, "has a name twice"),
        ({"start": 2}, "start must be a whole number from 0 to 1"),
        (
            {"modes": 5_000, "choices": choices(**dict.fromkeys("abcde", wait))},
            "Modes times actions may be at most 20,000",
        ),
        ({"reward_is_seen": False}, "sets reward_is_seen, which a Switching does not have"),
    ],
)
def test_a_faulty_graph_is_refused_at_once(members, message):
    with pytest.raises(StopEnvError, match=message):
        stopenv.make(variant(**members))


@pytest.mark.parametrize(
    ("members", "message"),
    [
        (
            {"choices": choices(wait=wait, buy=lambda m, x: (m + int(len(x) > 300), x))},
            r"'buy' from mode 'flat' at date \d gave another next mode",
        ),
        (
            {"choices": choices(wait=wait, buy=lambda m, x: (m, np.where(x > 1.5, np.nan, x)))},
            r"gave nan as the reward of 'buy' in mode 'flat' at date \d",
        ),
        (
            {
                "choices": choices(
                    wait=wait, turn=lambda m, x: (1 - m, np.where(x > 2.1, -np.inf, x))
                )
            },
            "mode 'long' at date 4 is a dead end on some paths",
        ),
        (
            {
                "choices": choices(
                    wait=wait, turn=lambda m, x: (1 - m, np.where((x > 2.1) | (m == 0), x, -np.inf))
                )
            },
            "mode 'long' at date . is a dead end on some paths",
        ),
        (
            {"choices": choices(wait=lambda m, x: (m, x - x.mean()))},
            "choices makes the paths of a batch",
        ),
    ],
)
def test_what_the_first_paths_did_not_show_is_refused_in_the_run(members, message):
    with pytest.raises(StopEnvError, match=message):
        stopenv.solve(variant(**members), effort="low")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: stopenv.make(SHORT, rights=2), "takes no rights"),
        (lambda: stopenv.expand(SHORT), "series is for one stop"),
        (lambda: stopenv.solve(SHORT, terms=2), "A later term is for one stop"),
        (
            lambda: (env := stopenv.make(SHORT), env.reset(), env.step(2)),
            r"0 \(wait\), 1 \(trade\); got 2",
        ),
    ],
)
def test_what_does_not_apply_says_so(call, message):
    with pytest.raises(StopEnvError, match=message):
        call()


class Trader(gymnasium.Env):
    """The round trip as an ordinary env: `moves` gives the position after each action."""

    observation_space = gymnasium.spaces.Box(-9, 9, (2,), float)

    def __init__(self, moves, once):
        self.moves, self.once = moves, once
        self.action_space = gymnasium.spaces.Discrete(len(moves))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.t, self.x, self.held = 0, 0.0, 0
        return np.zeros(2), {}

    def step(self, action):
        change = self.moves[action][self.held] - self.held
        reward, self.held, self.t = -change * self.x, self.held + change, self.t + 1
        self.x = 0.9 * self.x + 0.3 * self.np_random.normal()
        ended = self.t > 20 or (self.once and change < 0)
        return np.array([self.x, self.held]), reward, ended, False, {}


@pytest.mark.parametrize("once", [True, False])
@pytest.mark.parametrize("moves", [[(0, 1), (1, 0)], [(0, 0), (1, 1)], [(0, 1), (1, 1), (0, 0)]])
def test_an_ordinary_env_that_trades_is_told_how_to_state_itself(moves, once):
    with pytest.raises(StopEnvError, match=r"subclass stopenv\.Switching"):
        stopenv.make(Trader(moves, once))


def test_modes_compare_with_their_names_and_an_action_may_be_left_out(solution):
    class Named(RoundTrip):
        def running_reward(self, mode, x):  # a helper of its own
            return np.where(mode != "flat", x, -x) - self.fee

        def choices(self, t, mode, x):
            trade = np.where(mode == "flat", 1, stopenv.END), self.running_reward(mode, x)
            stay = np.where(np.isin(mode, ["long"]), "long", "flat"), 0.0
            return {"wait": stay, "trade": trade} | ({"gift": ("flat", -9.0)} if t == 3 else {})

    assert_brackets(stopenv.solve(Named(10), effort="low"), OPTIMUM)
