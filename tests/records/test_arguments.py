"""A bad argument to a constructor of `Recorded` is refused at once, and by its name."""

import numpy as np
import pandas as pd
import pytest

from stopenv import Recorded, StopEnvError

VALUES = np.random.default_rng(0).random((200, 2))
TABLE = pd.DataFrame(VALUES, columns=["reward", "load"]).assign(
    episode=np.arange(200) // 5, date=range(200)
)


@pytest.mark.parametrize("name", ["rewards", "observed", "censored"])
@pytest.mark.parametrize("bad", [10**400, range(10**9), [[1, [2]]] * 200], ids=type)
def test_bad_arrays(name, bad):
    with pytest.raises(StopEnvError, match=name):
        Recorded(**{"rewards": VALUES, name: bad})


@pytest.mark.parametrize(
    ("name", "bad"),
    [
        ("episode", None),
        ("reward", None),
        ("columns", ["lode"]),
        ("columns", np.float64(1)),
        ("encoding", 8),
        ("decimal", np.array([".", ","])),
        ("date_format", 2.5),
        ("header", "no"),
        ("running_reward", 1e308),
        pytest.param("running_reward", 10**400, id="huge"),
    ],
)
def test_bad_options_of_a_table(name, bad):
    with pytest.raises(StopEnvError, match=name):
        Recorded.from_table(TABLE, **{name: bad})


@pytest.mark.parametrize(
    ("name", "bad"), [("folds", 10**9), ("held_out", np.nan), ("reward_is_seen", "no")]
)
def test_options_are_checked_before_the_data_are_read(name, bad):
    with pytest.raises(StopEnvError, match=f"^{name} "):
        Recorded.from_table("missing.csv", **{name: bad})
    with pytest.raises(StopEnvError, match=f"^{name} "):
        Recorded.from_series("missing.csv", 5, **{name: bad})


def test_an_empty_column_of_rewards_is_refused():
    empty = TABLE.assign(reward=np.nan)
    with pytest.raises(StopEnvError, match="'reward' is empty"):
        Recorded.from_table(empty)
    with pytest.raises(StopEnvError, match="'reward' is empty"):
        Recorded.from_series(empty, 5)


def test_columns_may_be_the_index_of_a_frame():
    assert Recorded.from_table(TABLE, columns=TABLE.columns[1:2]).coordinate_names == ["load"]


def test_amounts_need_no_reward():
    assert Recorded.from_table(TABLE, reward=None, running_reward=2).rewards[:2].tolist() == [0, 2]


def test_a_column_of_a_series_may_be_named_0():
    record = Recorded.from_series(pd.DataFrame(VALUES), 5, reward=0)
    assert record.rewards.tolist() == VALUES[:, 0].tolist()


def test_columns_of_an_array_are_not_ignored_in_silence():
    record = Recorded.from_series(VALUES, 5, lambda rows: rows[-1, 0], columns=[0])
    assert "every column is observed" in " ".join(record.warnings)
