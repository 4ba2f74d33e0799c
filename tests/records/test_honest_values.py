"""Logs with a reward that comes later, episodes that still run, uneven dates, and amounts."""

import json

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import stopenv
from stopenv import Recorded, StopEnvError
from stopenv.cli.app import app
from stopenv.problems.censoring import completed

BASE = ["episode", "date", "reward"]


def is_near(estimate, value):
    return abs(estimate.mean - value) <= 4 * estimate.stderr + 1e-9


def wearing(units=100):
    """Fourteen noisy sensors of one wear. A threshold on their mean earns about 210."""
    rng, parts = np.random.default_rng(2), []
    for unit in range(units):
        life = int(128 + rng.gamma(3, 26))
        t = np.arange(1, life + 1)
        wear = np.exp((t - life) / 45)
        wear += rng.normal(0, 0.2) * (1 - wear)
        sensors = wear[:, None] + rng.normal(0, 0.05, 14)
        sensors += rng.normal(0, 1, (life, 14)) * np.linspace(0.1, 0.3, 14)
        parts.append(pd.DataFrame(sensors.round(3)).add_prefix("s").assign(episode=unit, date=t))
    return pd.concat(parts)


def pumps(n=200):
    """Wear is seen, and a pump fails once it reaches 1. Rows are two days apart."""
    rng, rows = np.random.default_rng(0), []
    for pump in range(n):
        wear = np.cumsum(rng.gamma(2, 0.05, 60))
        rows += [(pump, 2 * t, x) for t, x in enumerate(wear[: np.argmax(wear >= 1) + 1])]
    return pd.DataFrame(rows, columns=["episode", "date", "wear"])


def test_a_reward_that_comes_later_is_not_shown():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(dict(zip(BASE, np.divmod(np.arange(3200), 8), strict=False)))
    table["signal"] = rng.normal(size=3200)
    table["reward"] = rng.integers(2, size=3200) - 0.01 * table.date
    seen = stopenv.solve(Recorded.from_table(table))
    assert seen.lower.mean > 0.9 and "sees each row's reward" in str(seen)
    hidden = stopenv.solve(Recorded.from_table(table, reward_is_seen=False))
    assert is_near(hidden.lower, 0.5) and hidden.score.threshold.column == "signal"
    assert len(stopenv.decide(hidden.agent, table.drop(columns="reward").head(3))) == 1


def test_censored_episodes_count_in_training_and_scoring():
    """Lives are uniform on 1 to 20, and a failure costs 5: ages 15 and 16 earn 6."""
    lives, ends = np.random.default_rng(0).integers(1, 21, (2, 2000))
    rows = [
        (unit, t, t - 5 * (t == life), end < life)
        for unit, (life, end) in enumerate(zip(lives, ends, strict=True))
        for t in range(1, min(life, end) + 1)
    ]
    table = pd.DataFrame(rows, columns=[*BASE, "running"])
    solution = stopenv.solve(Recorded.from_table(table, censored="running"))
    assert is_near(solution.lower, 6.0) and solution.lower.stderr < 0.4
    assert 13 <= solution.score.fixed_date.age <= 18 and "Kaplan" in str(solution)
    fates = solution.episodes()
    assert set(fates.outcome) == {"stopped", "failed", "still running"}
    assert fates.reward.isna().equals(fates.outcome == "still running")
    with pytest.raises(StopEnvError, match="No agent may see"):
        Recorded.from_table(table, censored="running", columns=["running"])


def test_the_weights_are_kaplan_and_meiers():
    """By hand, the ages 1, 3 and 4 have the chances 1/4, 3/8 and 3/8."""
    ages = np.array([1.0, 2.0, 3.0, 4.0])
    assert completed(ages, ages, ages == 2).mean() == pytest.approx(1 / 4 + 7 * 3 / 8)


def test_uneven_dates_are_ages():
    rng, rows = np.random.default_rng(1), []
    for unit in range(120):
        rows += [(unit, day, day) for day in range(0, 100, rng.integers(1, 6))] + [(unit, 100, 0)]
    solution = stopenv.solve(Recorded.from_table(pd.DataFrame(rows, columns=BASE)))
    fixed = solution.score.fixed_date
    assert fixed.age == 95 and is_near(fixed.value, 95.5) and solution.lower.mean > 90


@pytest.fixture(scope="module")
def folded():
    record = Recorded.from_table(pumps(), running_reward=1, failure_reward=-30, folds=4)
    return stopenv.solve(record, measures=["failed", "life_left"])


def test_folds_score_every_episode_by_its_amounts(folded):
    fates, lives = folded.episodes(), pumps().groupby("episode").date.max()
    assert fates.episode.tolist() == lives.index.tolist() and (fates.last_age == lives).all()
    np.testing.assert_allclose(fates.reward, fates.age - 30 * fates.failed)
    assert folded.lower.mean == pytest.approx(fates.reward.mean())
    for name, measure in folded.score.measures.items():
        assert measure.mean == pytest.approx(fates[name].mean())
    assert folded.score.threshold.column == "wear" and folded.score.threshold.is_above
    assert folded.score.fixed_date.lead.interval[0] > 0 and folded.plot_episodes().axes


def test_an_amount_that_could_name_a_column_gets_a_note():
    table = pumps(20).set_axis(["1", "2", "3"], axis=1)
    number, column = (Recorded.from_table(table, 1, 2, running_reward=x) for x in (3, "3"))
    assert "is the number 3" in " ".join(number.notes) and number.rewards[1] == 6
    assert column.rewards[1] == pytest.approx(2 * table["3"][0])


def test_a_saved_policy_keeps_its_amounts(folded, tmp_path):
    folded.agent.save(tmp_path / "pumps.policy")
    running = {"episode": [1, 1, 2, 2], "date": [0, 2, 0, 2], "wear": [0.1, 0.2, 0.5, 0.97]}
    decided = stopenv.decide(tmp_path / "pumps.policy", running)
    assert decided.decision.tolist() == ["continue", "stop"]


def test_folds_do_not_score_a_policy_on_what_it_learned():
    """Rewards are noise, so only a policy that knew the scored episodes could earn anything."""
    rng = np.random.default_rng(0)
    walks, noise = rng.normal(size=(120, 12)).cumsum(axis=1), rng.normal(size=(120, 12, 20))
    assert is_near(stopenv.evaluate(Recorded(walks, noise, folds=3), "lsm").value, 0)


def test_a_renewed_log_gives_a_rate_for_each_unit_of_time():
    record = Recorded.from_table(pumps(), stopping_reward=-1, failure_reward=-5)
    solution = stopenv.solve(stopenv.Renewal(record))
    fates = solution.episodes()
    assert solution.lower.mean == pytest.approx(fates.reward.sum() / fates.age.sum())
    assert solution.lower.mean > solution.score.fixed_date.value.mean


def test_a_row_with_no_reward_allows_no_stop():
    table = pd.DataFrame([(i, t, [1, None, 0][t]) for i in range(40) for t in range(3)])
    solution = stopenv.solve(Recorded.from_table(table.set_axis(BASE, axis=1)))
    assert solution.lower.mean == solution.upper.mean == 1 and "allow no stop" in str(solution)
    running = {"episode": [0, 0], "date": [0, 1], "reward": [1, None]}
    assert stopenv.decide(solution.agent, running).decision.tolist() == ["continue"]


def test_nor_does_it_where_agents_have_a_memory_or_a_forecast():
    table = pumps().assign(cost=lambda log: np.where(log.date % 8 == 0, np.nan, -1.0))
    amounts = {"running_reward": 1, "stopping_reward": "cost", "failure_reward": -9}
    fates = stopenv.solve(Recorded.from_table(table, columns=["wear"], **amounts)).episodes()
    assert (fates.age[~fates.failed] % 8).all()
    hidden = pd.DataFrame([(i, t, [10, None, 30, 40][t]) for i in range(40) for t in range(4)])
    record = Recorded.from_table(hidden.set_axis(BASE, axis=1), reward_is_seen=False)
    assert stopenv.evaluate(record, lambda t, rows: t >= 1).value.mean == 30


def test_a_forecast_does_not_learn_overlapping_windows_by_heart():
    x, noise = np.random.default_rng(0).normal(size=(2, 1000))
    series = {"x": x, "reward": x + 2 * noise}
    solution = stopenv.solve(Recorded.from_series(series, 5, "reward", reward_is_seen=False))
    firsts = {"episode": np.arange(700), "date": np.zeros(700), "x": x[:700]}
    margins = stopenv.decide(solution.agent, firsts, episode="episode").margin
    assert abs(np.corrcoef(margins, noise[:700])[0, 1]) < 0.3


def test_a_file_with_no_header_on_the_command_line(tmp_path):
    pumps().to_csv(log := tmp_path / "pumps.txt", sep=" ", header=False, index=False)
    pumps().head(2).to_csv(now := tmp_path / "now.txt", sep=" ", header=False, index=False)
    given = ["header=false", "episode=1", "date=2", "running_reward=1", "failure_reward=-30"]
    files = {"save": "p.policy", "save-episodes": "fates.csv", "report": "page.html"}
    words = [f"--set={word}" for word in given] + [
        f"--{k}={tmp_path / v}" for k, v in files.items()
    ]
    result = CliRunner().invoke(app, ["solve", str(log), "--json", *words])
    fates = pd.read_csv(tmp_path / "fates.csv")
    assert json.loads(result.stdout)["lower"]["mean"] == pytest.approx(fates.reward.mean())
    decided = CliRunner().invoke(app, ["decide", str(tmp_path / "p.policy"), str(now)])
    assert "continue" in decided.stdout


@pytest.mark.long
def test_trees_beat_a_threshold_on_noisy_sensors(tmp_path):
    table = wearing()
    solution = stopenv.solve(Recorded.from_table(table, running_reward=1, failure_reward=-200))
    assert solution.lower.mean >= 207 and not solution.run.warnings  # ages count from 0 here
    assert "forest" in solution.agent.export()
    solution.agent.save(tmp_path / "wear.policy")
    fates = solution.episodes().set_index("episode")
    for back, decision in ((0, "stop"), (1, "continue")):
        rows = table[table.date <= table.episode.map(fates.age[~fates.failed]) - back]
        assert set(stopenv.decide(tmp_path / "wear.policy", rows).decision) == {decision}


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"running_reward": True}, "a number or a column"),
        ({"running_reward": "cost"}, "cost"),
        ({"running_reward": 1, "reward": "wear"}, "not both"),
        ({"running_reward": 1, "folds": 1}, "folds"),
        ({"running_reward": 1, "censored": "wear"}, "wear"),
    ],
)
def test_bad_input(options, match):
    with pytest.raises(StopEnvError, match=match):
        Recorded.from_table(pumps(20), **options)


def test_classical_agents_cope_with_few_episodes_of_sensors_in_different_units():
    table = wearing(60)
    for i in range(14):
        table[f"s{i}"] = 3.0**i * (table[f"s{i}"] + 20)
    record = Recorded.from_table(table, running_reward=1, failure_reward=-200)
    scores = stopenv.compare(record, ["lsm", "tree"])
    assert "largest" not in scores["tree"].agent.describe()
    for name in ("lsm", "tree"):
        assert scores[name].value.mean > 0.8 * scores[name].fixed_date.value.mean


def test_a_policy_that_knows_no_age_still_plays_a_log_with_uneven_dates():
    """That is how policies of earlier releases were fitted: to the rows, whatever their dates."""
    even = pumps().assign(reward=lambda log: log.date - 30 * (log.wear >= 1))
    solution = stopenv.solve(Recorded.from_table(even))
    uneven = Recorded.from_table(even.assign(date=even.date**2))
    assert stopenv.evaluate(uneven, solution.agent).value.mean == solution.lower.mean
