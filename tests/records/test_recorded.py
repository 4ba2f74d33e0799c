import json

import numpy as np
import pandas as pd
import pytest

import stopenv
from helpers import assert_mean, uniform_offers
from stopenv import Recorded, StopEnvError, StopEnvWarning
from stopenv.runtime.estimates import SerialTally


def offers(n=500, seed=0):
    return np.random.default_rng(seed).random((n, 10))


def machines(n=240, seed=0):
    """A machine earns 1 a week, and fails at a cost of 20 once its wear passes 1."""
    rng, rows = np.random.default_rng(seed), []
    for unit in range(n):
        wear = week = 0
        while wear < 1:
            wear, week = wear + rng.gamma(2, 0.04), week + 1
            rows.append((f"={unit}", week, week - 20.0 * (wear >= 1), wear, "ab"[unit % 2]))
    return pd.DataFrame(rows, columns=["unit", "week", "profit", "wear", "make"])


ROLES = {"episode": "unit", "date": "week", "reward": "profit"}


def test_500_episodes_of_offers_judged_on_the_simulator():
    solution = stopenv.solve(Recorded(offers(), offers()))
    true = stopenv.evaluate(stopenv.make("Offers-v0", draws=10), solution.agent, effort="low")
    assert 0.85 <= true.value.mean <= uniform_offers(10)
    held_out, fixed = offers()[375:], solution.score.fixed_date
    stops = [solution.agent.predict(np.c_[t + 0 * x, x, x])[0] for t, x in enumerate(held_out.T)]
    assert solution.lower.mean == pytest.approx(held_out[range(125), np.argmax(stops, 0)].mean())
    assert solution.upper.mean == pytest.approx(held_out.max(axis=1).mean())
    assert fixed.dates == [offers()[:375].mean(axis=0).argmax()]
    assert fixed.value.mean == pytest.approx(held_out[:, fixed.dates].mean())
    assert all(word in str(solution) for word in ("fixed date", "hindsight", "expansion beats"))


@pytest.mark.long
@pytest.mark.parametrize(("assets", "least"), [(20, 51.6), (100, 83.55)])
def test_the_max_call_from_40000_paths(assets, least):
    env = stopenv.make("MaxCall-v0", assets=assets)
    env.reset(seed=0)
    paths = env.clone_and_continue(40_000, seed=0)
    agent = stopenv.solve(Recorded(paths.rewards, np.stack(paths.states, axis=1))).agent
    assert stopenv.evaluate(env, agent, effort="low", paths=1_000).value.mean >= least


def test_no_training_sees_a_held_out_episode_and_each_is_scored_once():
    rewards, trained, asked = np.arange(40.0)[:, None] + np.zeros(3), set(), []

    class Spy(stopenv.Agent):
        def learn(self, training):
            trained.update(training.sample(1_000, "any")[..., 1].ravel())

        def stops(self, t, observations):
            asked.extend(observations[:, 1])
            return np.ones(len(observations), bool)

    stopenv.compare(Recorded(rewards), [Spy()], paths=10_000)
    assert (trained, asked) == (set(range(30)), list(range(30, 40)))
    env = stopenv.make(Recorded(rewards))
    assert {env.reset(seed=seed)[0][1] for seed in range(300)} == trained


def test_windows_never_straddle_the_line():
    record = Recorded.from_series(np.arange(100.0), window=5)
    ends = [record.reward(t, part) for part in (record.trained, record.scored) for t in (0, 4)]
    assert (ends[1].max(), ends[2].min(), ends[3].max()) == (74, 75, 99)
    assert "level drifts" not in " ".join(Recorded.from_series(offers().ravel(), 5).warnings)
    assert "level drifts" in Recorded.from_series(np.cumsum(offers() - 0.5), 5).warnings[0]


def test_windows_that_the_user_cut_are_recognised():
    prices = np.exp(np.cumsum(0.02 * np.random.default_rng(0).normal(size=900)))
    windows = np.lib.stride_tricks.sliding_window_view(prices, 12)[::2]
    record = Recorded(windows / windows[:, :1])
    assert (record.overlap, record.scored[0] - record.trained[-1]) == (6, 6)
    shuffled = np.random.default_rng(0).permutation(windows / windows[:, :1])
    assert "share stretches" in Recorded(shuffled).warnings[0]
    for steps in (offers(), np.round(4 * offers()) - 2):
        assert (Recorded(steps.cumsum(1)).overlap, Recorded(steps.cumsum(1)).warnings) == (1, [])


def test_intervals_allow_for_overlap():
    covered = []
    for seed in range(1_000):
        walk, tally = np.cumsum(np.random.default_rng(seed).normal(size=620)), SerialTally(20)
        tally.add(walk[19:] - walk[:-19])
        covered.append(tally.estimate().covers(0))
    assert_mean(np.array(covered), 0.95, errors=3)


@pytest.mark.long
def test_a_random_walk_does_not_flatter():
    scores = []
    for seed in range(30):
        walk = np.cumsum(np.random.default_rng(seed).normal(size=600))
        record = Recorded.from_series(walk, 8, lambda window: window[-1] - window[0])
        result = stopenv.compare(record, "lsm", effort="low", jobs=1)
        scores.append((result["lsm"].value.covers(0), "does not beat the best" in str(result)))
    assert np.sum(scores, axis=0).min() >= 26  # 28.5 and 29.3 on average, give or take 1.2


@pytest.mark.long
def test_episodes_of_different_lengths_with_every_kind_of_agent(tmp_path):
    table = machines()
    record = Recorded.from_table(table, **ROLES)

    def never(t, observations):
        assert observations.shape[1] == 4 and (observations[:, 2] < 1).all()
        return np.zeros(len(observations), bool)

    agents = [
        "expansion",
        "lsm",
        "rlsm",
        "tree",
        stopenv.make_agent("a2c", timesteps=40_000),
        never,
    ]
    result = stopenv.compare(record, agents, effort="low")
    last = table.groupby("unit", sort=False).last()[180:]
    assert result["never"].value.mean == pytest.approx(last.profit.mean())
    assert result["never"].stopping_date.mean == pytest.approx(last.week.mean() - 1)
    assert all(score.fixed_date.lead.mean > 0 for score in result.agents[:-1])
    assert "wear >" in result["tree"].rule
    stopenv.write_report(result, tmp_path / "report.html")
    assert "the best in training" in (tmp_path / "report.html").read_text("utf-8")
    lanes = stopenv.make_vec(record, 300)
    lanes.reset(seed=0)
    steps = [lanes.step(np.zeros(300, int)) for _ in range(30)]
    assert all((step[0][step[2], 2] >= 1).all() and (step[1] <= 10).all() for step in steps)
    with pytest.raises(StopEnvError, match="only the one future"):
        stopenv.compare(record, "expansion-nested")


def test_agents_get_a_memory(tmp_path):
    noise = np.random.default_rng(0).normal(size=(3_000, 9))
    rewards = np.hstack([np.zeros((3_000, 2)), noise[:, :-2]])  # known two dates before
    solution = stopenv.solve(Recorded(rewards, noise), effort="low")
    blind = stopenv.solve(Recorded(rewards), effort="low")
    assert solution.lower.mean > blind.lower.mean + 3 * blind.lower.stderr
    solution.agent.save(tmp_path / "policy")
    env, agent = stopenv.make(Recorded(rewards, noise)), stopenv.load(tmp_path / "policy")
    for seed in range(10):
        rows, done = [env.reset(seed=seed)[0]], False
        while not done:
            table = pd.DataFrame(rows, columns=["date", "reward", "noise"])
            action = agent.predict(rows[-1])[0]
            assert stopenv.decide(agent, table).decision[0] == ["continue", "stop"][action]
            assert agent.act(env) == action
            observation, _, done, _, _ = env.step(action)
            rows.append(observation)


def test_several_stops_lapse_when_an_episode_ends():
    several = stopenv.make(Recorded([[1, 2], [1, 2, 3, 4]] * 20), rights=3)
    result = stopenv.compare(several, "expansion,first")
    assert (result.upper.mean, result["first"].value.mean) == (6, 4.5)
    assert result["expansion"].value.mean == 5.5


@pytest.mark.parametrize("leak", ["remaining", "share of life", "fails soon", "next profit"])
def test_a_column_that_gives_the_future_away(leak):
    table = machines()
    life = table.groupby("unit").week.transform("max")
    table["extra"] = {
        "remaining": (life - table.week).clip(upper=8),
        "share of life": table.week / life,
        "fails soon": life - table.week < 3,
        "next profit": table.groupby("unit").profit.shift(-1).fillna(0),
    }[leak]
    record = Recorded.from_table(table, **ROLES)
    with pytest.warns(StopEnvWarning, match="'extra' gives away"):
        stopenv.compare(record, "first")
    assert not stopenv.check(record)
    assert stopenv.check(Recorded.from_table(table, **ROLES, columns=["wear", "make"]))


def test_honest_grades_and_lags_pass_but_tomorrows_price_does_not():
    table = machines()
    grades = table.assign(early=table.wear < 0.3, grade=(table.wear // 0.34).map("g{:.0f}".format))
    assert not Recorded.from_table(grades, **ROLES).warnings
    prices = pd.Series(100 + np.random.default_rng(0).normal(size=900).cumsum())
    for shift, count in ((-1, 1), (1, 0)):
        days = pd.DataFrame({"price": prices, "other": prices.shift(shift)}).dropna()
        record = Recorded.from_series(days, 8, lambda w: w["price"][-1] - w["price"][0])
        assert ["'other' gives away" in text for text in record.warnings] == [True] * count


def test_episodes_that_share_their_data_get_a_warning():
    assert "copies of training" in Recorded(np.vstack([offers(50)] * 2)).warnings[0]
    rng = np.random.default_rng(0)
    days = pd.date_range("2024-01-01", periods=60)
    for market, is_warned in ((rng.normal(size=60), True), (0, False)):
        rewards = np.cumsum(market + rng.normal(size=(20, 60)), axis=1).ravel()
        table = {"episode": np.repeat(range(20), 60), "date": np.tile(days, 20), "reward": rewards}
        assert ("move together" in "".join(Recorded.from_table(table).warnings)) == is_warned
    for rewards in (offers(), offers() > 0.5):
        agent = stopenv.make_agent("lsm").fit(Recorded(rewards))
        assert stopenv.evaluate(Recorded(rewards, held_out=0.1), agent).value.mean > 0.8
        with pytest.raises(StopEnvError, match="has learned from episodes that Recorded holds out"):
            stopenv.evaluate(Recorded(rewards, held_out=0.5), agent)


def test_from_a_file_to_decisions_and_a_suite(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    machines().to_csv("log.csv", index=False)
    names = [f"--set={role}={name}" for role, name in ROLES.items()]
    solved = json.loads(cli("solve", "log.csv", *names, "--save=policy", "--json").stdout)
    assert solved["upper_kind"] == "hindsight"
    running = machines(2, seed=1).query("wear < 0.99 and (unit == '=0' or week < 3)")
    running[::-1].iloc[:, ::-1].to_csv("now.csv", index=False, sep=";", decimal=",")
    assert cli("decide", "policy", "now.csv", "--save=out.csv").returncode == 0
    decided = pd.read_csv("out.csv")
    assert decided[["episode", "decision"]].values.tolist() == [
        ["'=0", "stop"],
        ["'=1", "continue"],
    ]
    assert decided.margin[0] > 0 > decided.margin[1]
    running.groupby("unit").tail(1).to_csv("now.csv", index=False)
    assert "those in training began at 1" in cli("decide", "policy", "now.csv").stderr
    running.query("week != 2").to_csv("now.csv", index=False)
    assert "is not 1 after the row before" in cli("decide", "policy", "now.csv").stderr
    params = ", ".join(f'{role} = "{name}"' for role, name in ROLES.items())
    suite = (
        f'agents = ["expansion"]\nseeds = 1\n[[problems]]\nenv = "log.csv"\nparams = {{{params}}}'
    )
    (tmp_path / "suite.toml").write_text(suite)
    (found,) = stopenv.benchmark("suite.toml", "results", jobs=1).to_dict()["problems"]
    assert found["agents"][0]["value"]["mean"] == pytest.approx(solved["lower"]["mean"])
    assert found["fixed_date"]["dates"] == solved["policy"]["fixed_date"]["dates"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Recorded([1, 2, 3]), "from_series"),
        (lambda: Recorded([[1, np.nan, 3]] * 9), "episode 0 at date 1"),
        (lambda: Recorded(offers(), offers()[:, 1:]), r"got \(500, 10\) and \(500, 9\)"),
        (lambda: Recorded(offers(), held_out=1), "held_out should be less than 1"),
        (lambda: Recorded.from_series(np.arange(50), 20), "too few for windows"),
        (lambda: Recorded.from_series(np.arange(500), 5, lambda w: w), "Return one finite number"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(StopEnvError, match=message):
        call()
