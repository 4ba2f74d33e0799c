"""The warning of a leak spares columns that are merely good, and finds an episode's length."""

import numpy as np
import pandas as pd
import pytest

from stopenv import Recorded
from stopenv.records.audit import telling_columns
from stopenv.records.rows import Rows


def accused(table):
    record = Recorded.from_table(table)
    record.ages = Rows.of(table, {"episode": "episode", "date": "date"}).ages()
    return [text.split("'")[1] for text in telling_columns(record, record.coordinate_names)]


def lives(lengths):
    table = pd.DataFrame({"episode": np.repeat(range(len(lengths)), lengths)})
    table["date"] = table.groupby("episode").cumcount() + 1
    left = np.repeat(lengths, lengths) - table.date
    return table.assign(reward=table.date - 100 * (left == 0)), left


@pytest.mark.parametrize(("noise", "episodes"), [(0.03, 100), (0.1, 100), (0.1, 30)])
def test_good_sensors_pass_but_the_remaining_life_does_not(noise, episodes):
    rng = np.random.default_rng(0)
    table, left = lives(rng.integers(60, 160, episodes))
    for i in range(6):
        table[f"sensor {i}"] = np.exp(-left / 20) + rng.normal(0, noise, len(left))
    table["left"], table["roughly"] = left, left + rng.normal(0, 1, len(left))
    assert accused(table) == ["left", "roughly"]


@pytest.mark.parametrize("makes", [2, 6])
def test_a_label_that_never_changes_passes(makes):
    rng = np.random.default_rng(0)
    make = rng.integers(makes, size=200)
    table, _ = lives(5 + 10 * make + rng.integers(8, size=200))
    assert not accused(
        table.assign(grade=make[table.episode], make=make[table.episode].astype(str))
    )


@pytest.mark.parametrize("ends_at_a_visit", [True, False])
def test_the_time_of_follow_up_with_uneven_visits(ends_at_a_visit):
    rng, rows = np.random.default_rng(0), []
    for patient, life in enumerate(rng.integers(400, 4000, 240)):
        days = np.append(0, rng.integers(100, 600, 40).cumsum())
        days = [*days[days < life], *[life] * ends_at_a_visit]
        age = rng.integers(9_000, 30_000)
        rows += [(patient, day, day / 365, life, life - day, life / 365, age) for day in days]
    names = ["episode", "date", "reward", "futime", "left", "years", "age"]
    found = set(accused(pd.DataFrame(rows, columns=names)))
    assert {"futime", "left", *["years"] * ends_at_a_visit} <= found and "age" not in found


@pytest.mark.parametrize(
    ("extra", "leaks"), [("status", True), ("risk", False), ("new", False), ("sturdy", False)]
)
def test_a_fixed_column_that_tells_which_episodes_are_censored(extra, leaks):
    rng = np.random.default_rng(0)
    censored, lengths = rng.random(200) < 0.5, rng.integers(10, 30, 200)
    # One make is too new to have failed, or outlasts the study. A risk factor is merely good.
    lengths = np.where(censored, {"new": lengths // 4, "sturdy": 30}.get(extra, lengths), lengths)
    column = {"status": censored * rng.integers(1, 3, 200), "risk": censored ^ (lengths == 20)}
    table, _ = lives(lengths)
    table[extra] = column.get(extra, censored)[table.episode]
    table["running"] = censored[table.episode]
    warnings = Recorded.from_table(table, censored="running").warnings
    assert [f"{extra!r} gives away whether" in text for text in warnings] == [True] * leaks
