"""Tables as they are published: no header, blank cells, odd names and dates, and odd types."""

import datetime
import json
import uuid

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from stopenv import StopEnvError
from stopenv.plugins.addresses import is_table
from stopenv.records.observed import choose_columns, observed_values, starting_fills
from stopenv.records.rows import Rows
from stopenv.records.windows import Series

ROLES = {"episode": "episode", "date": "date"}
NAN = np.nan


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "log.txt").write_text(text, "utf-8")
        return tmp_path / "log.txt"

    return save


def dated(dates, **options):
    return Rows.of({"date": dates}, {"date": "date"}, **options)


def test_names_of_tables():
    assert all(map(is_table, ("a.txt", "a.dat", "A.XLSX")))


HEADLESS = {
    "spaces": "1 1 0.5 7  \n1 2 1.5 8  \n2 1 2.5 9  \n",
    "aligned": "  1   1  0.5  7\r\n  1   2  1.5  8\r\n  2   1  2.5  9\r\n",
    "decimal commas": "1;1;0,5;7\n1;2;1,5;8\n2;1;2,5;9\n",
    "spaces and decimal commas": "1 1 0,5 7\n1 2 1,5 8\n2 1 2,5 9\n",
    "names and days": "p1,2024-01-01,0.5,7,\np1,2024-01-02,1.5,8,\np2,2024-01-01,2.5,9,\n",
    "tabs": "a\t1\t0.5\t7\na\t2\t1.5\t8\nb\t1\t2.5\t9",
}


@pytest.mark.parametrize("form", HEADLESS)
def test_a_file_without_a_header(form, saved):
    path = saved(HEADLESS[form])
    rows = Rows.of(path, {"episode": 1, "date": "2"}, header=False)
    values, names = observed_values(rows, choose_columns(rows, None))
    assert (values.tolist(), names) == ([[0.5, 7], [1.5, 8], [2.5, 9]], ["3", "4"])
    assert (rows.lengths.tolist(), rows.sheet.notes) == ([2, 1], [])
    assert [*choose_columns(rows, 4)] == [*choose_columns(rows, [4])] == ["4"]
    for roles in (ROLES, {"episode": 1, "date": 2}):
        with pytest.raises(StopEnvError, match="Set header=False"):
            Rows.of(path, roles)


def test_the_first_row_is_not_lost(saved):
    rows = Rows.of(saved("Pumps,,\n1,1,\n1,2,5\n1,3,6\n"), {"date": 2}, header=False)
    assert len(rows.order) == 3 and "from row 2" in rows.sheet.notes[0]
    with pytest.raises(StopEnvError, match="header=False"):
        Series.of(saved("3.5\n4.5\n5.5\n"), None, None, None)
    series = Series.of(saved("3.5\n4.5\n5.5\n"), None, None, None, header=False)
    assert series.reward.tolist() == [3.5, 4.5, 5.5]


def test_numbers_may_be_names(saved):
    frame = pd.DataFrame([[1, 1, 5], [1, 2, 6]])
    for table, date, header in ((frame, 2, False), (saved(frame.to_csv(index=False)), 1, True)):
        assert Rows.of(table, {"date": date}, header=header).ages().tolist() == [0, 1]
    assert len(Rows.of(saved("site,2020\na,1\nb,2\n"), {"reward": 2020}).order) == 2


@pytest.mark.parametrize("blank", ["", "NaN", "n/a", "#DIV/0!"])
@pytest.mark.parametrize("unit", ["", " mm"])
def test_a_reading_is_carried_forward_within_its_episode(blank, unit, saved):
    cells = [
        (2, 3, None, None),
        (1, 1, 4, "b"),
        (1, 2, None, None),
        (1, 3, 6, "a"),
        (2, 1, None, None),
        (2, 2, 9, "a"),
    ]
    lines = [f"{e},{t},{f'{x}{unit}' if x else blank},{kind or blank}" for e, t, x, kind in cells]
    rows = Rows.of(saved("\n".join(["episode,date,x,kind", *lines])), ROLES)
    chosen = choose_columns(rows, None)
    assert json.loads(json.dumps(starting_fills(rows, chosen))) == {"x": 4, "kind": "b"}
    assert observed_values(rows, chosen)[0].T.tolist() == [[4, 4, 6, 4, 9, 9], [1, 1, 0, 1, 0, 0]]
    assert observed_values(rows, chosen, {"x": -1, "kind": "a"})[0][3].tolist() == [-1, 0]
    np.testing.assert_equal(rows.amounts("x"), [4, NAN, 6, NAN, 9, NAN])
    (note,) = rows.sheet.notes
    assert note.startswith("6 observed cells are blank (3 in 'x', 3 in 'kind')")


def test_a_fill_never_comes_from_later_rows():
    rows = Rows.of({"episode": [1, 1, 2, 2], "date": [1, 2] * 2, "x": [NAN, 5, NAN, 7]}, ROLES)
    assert observed_values(rows, {"x": None})[0].ravel().tolist() == [0, 5, 0, 7]


def test_an_empty_column_is_noted_and_can_be_filled(saved):
    rows = Rows.of(saved("episode,date,x,kind\n1,1,,n/a\n1,2,,\n"), ROLES)
    assert not choose_columns(rows, None) and "'x' is empty" in rows.sheet.notes[0]
    values, _ = observed_values(rows, {"x": None, "kind": ["a", "b"]}, {"x": 2.5, "kind": "b"})
    assert values.tolist() == [[2.5, 1]] * 2 and not rows.flags("x").any()


@pytest.mark.parametrize(
    "cells", [["Yes", "no", ""], ["TRUE", "f", "n/a"], [1, 0, NAN], [True, False, None]]
)
def test_flags(cells):
    rows = Rows.of({"date": [3, 2, 1], "x": cells, "y": [0, 1, 2]}, {"date": "date"})
    assert rows.flags("x").tolist() == [False, False, True]
    with pytest.raises(StopEnvError, match="row 2, column 'y': 2 is neither true nor false"):
        rows.flags("y")


def test_a_column_that_numbers_the_rows_is_left_out():
    table = {"episode": np.repeat([1, 2], 6), "date": [*range(6)] * 2, "n": range(1, 13)}
    rows = Rows.of(table | {"rownames": range(0, 24, 2), "load": range(0, 24, 2)}, ROLES)
    assert [*choose_columns(rows, None)] == ["load"] and "'n' only numbers" in rows.sheet.notes[0]
    assert [*choose_columns(rows, ["n"])] == ["n"]


def test_a_series_with_blanks():
    table = {"date": [1, 2, 4, 5], "price": [NAN, 2, NAN, 3]}
    np.testing.assert_equal(Series.of(table, "price", None, None).reward, table["price"])
    series = Series.of(table, lambda window: window["price"][-1], None, None)
    assert series.shown["price"].tolist() == series.values.ravel().tolist() == [2, 2, 3]
    assert "begins at row 1" in series.notes[-1]


DAYS = [datetime.datetime(2024, 1, day) for day in (15, 16, 19)]


@pytest.mark.parametrize(
    "column",
    [
        pa.array([f"{day:%d/%m/%Y}" for day in DAYS]),
        *(pa.array(DAYS).cast(kind) for kind in (pa.date32(), pa.date64())),
        *(pa.array(DAYS, pa.timestamp(unit)) for unit in ("s", "ms", "us", "ns")),
    ],
)
def test_calendar_dates_have_one_unit(column):
    rows = Rows.of(pa.table({"date": column}), {"date": "date"})
    assert rows.dates.keys[0] == pd.Timestamp(DAYS[0]).value
    assert rows.ages().tolist() == [0, 1, 4]


def test_ages():
    rows = Rows.of({"episode": [1, 1, 2, 2], "date": [3, 5.5, 10, 11]}, ROLES)
    assert rows.ages().tolist() == [0, 2.5, 0, 1]
    assert dated(["1700-01-01", "2100-01-01"]).ages()[1] == 146_097
    assert dated(["2023Q4", "2024Q1"]).ages() is None
    unsure = dated(["01/01/2024", "01/02/2024"])
    assert unsure.ages() is None and "date_format" in unsure.sheet.notes[0]


STAMP = 1_700_000_000_000_000_000
IN_ORDER = [
    ["24-Jan-31", "24-Feb-01"],
    [f"01-Jan-{year}" for year in range(74, 79)],
    [f"Jan 15, {year}" for year in range(66, 72)],
    [f"31/12/{year}" for year in range(66, 72)],
    ["Dec-68", "Jan-69"],
    ["2024-11-03 01:30 EDT", "2024-11-03 01:10 EST"],
    ["Sun Nov 3 01:30:00 EDT 2024", "Sun Nov 3 01:10:00 EST 2024"],
    ["Sun Oct 27 2024 02:30:00 GMT+0200 (Summer)", "Sun Oct 27 2024 02:10:00 GMT+0100 (Winter)"],
    ["2024-01-01 10:00:00.000000010", "2024-01-01 10:00:00.000000020"],
    ["31/01/2024 10:00:00.000000010", "31/01/2024 10:00:00.000000020"],
    [pd.Timestamp(STAMP), pd.Timestamp(STAMP + 10)],
    [STAMP, STAMP + 10],
    [str(STAMP), str(STAMP + 10)],
    ["lot 2023/1001", "lot 2024/0001"],
]


@pytest.mark.parametrize("dates", IN_ORDER, ids=lambda dates: str(dates[0]))
def test_dates_are_put_in_order(dates):
    assert dated(dates[::-1]).order.tolist() == [*range(len(dates))][::-1]


QUARTERS = [
    f"01-{month}-{year}" for year in range(10, 20) for month in ("Jan", "Apr", "Jul", "Oct")
]


@pytest.mark.parametrize(
    ("dates", "message"),
    [
        (QUARTERS, "two ways"),
        (["2024-01-01 10:00 IST", "2024-01-01 11:00 GMT"], "time zone IST"),
        (["2024-01-01", "9999-12-31"], "row 1.*outside the years"),
        ([datetime.date(2024, 1, 1), datetime.date(9999, 12, 31)], "row 1.*outside the years"),
    ],
)
def test_ambiguous_or_bad_dates_are_refused(dates, message):
    with pytest.raises(StopEnvError, match=message):
        dated(dates)


def test_a_format_settles_short_years():
    assert dated(QUARTERS, date_format="%d-%b-%y").ages()[1] == 90
    assert dated(["1/1/68", "1/1/69"], date_format="%d/%m/%y").ages()[1] == 366


@pytest.mark.parametrize(
    "ids",
    [
        ["INV-2023-1001", "INV-2024-0001"],
        [f"01-jan-{10**18 + i}" for i in (1, 2)],
        [f"INV-2024-{10**18 + i}" for i in (1, 2)],
        [10**19 + 1, 10**20 + 1],
        [uuid.UUID(int=2**100 + i) for i in (1, 2)],
        [b"\xff\x00", b"\xff\x01"],
        [b"a", b"b"],
        ["0a01", "00a1"],
        ["1.01", "1.1"],
    ],
    ids=lambda ids: repr(ids[0]),
)
def test_distinct_names_are_distinct_episodes(ids):
    rows = Rows.of({"episode": [ids[0]] * 2 + [ids[1]] * 2, "date": range(4)}, ROLES)
    assert rows.lengths.tolist() == [2, 2]


@pytest.mark.parametrize("id", [1.2345678901234567e19, "1.23457E+19"])
def test_names_that_were_rounded_are_refused(id):
    with pytest.raises(StopEnvError, match="lost its last digits"):
        Rows.of({"episode": [id, id], "date": [1, 2]}, ROLES)


def test_bins_and_half_floats():
    x = np.array([0.5, 1.5, NAN, 2.5])
    table = {"date": range(4), "bin": pd.cut(x, [0, 2, 4]), "half": x.astype(np.float16)}
    rows = Rows.of(table, {"date": "date"})
    values, names = observed_values(rows, choose_columns(rows, None))
    assert values.T.tolist() == [[0, 0, 0, 1], [0.5, 1.5, 1.5, 2.5]] and names[0] == "bin=(2, 4]"


@pytest.mark.parametrize("index", ["stamps", "dates", "text", "periods"])
def test_an_unnamed_index_of_dates_orders_a_series(index, tmp_path):
    days = pd.date_range("2024-01-20", periods=4)[::-1]
    kinds = {"dates": days.date, "text": days.astype(str), "periods": days.to_period("D")}
    frame = pd.DataFrame({"price": [4.0, 3, 2, 1]}, kinds.get(index, days))
    frame.to_csv(tmp_path / "a.csv")
    frame.to_parquet(tmp_path / "a.parquet")
    frame.price.rename(None).to_csv(tmp_path / "b.csv")
    for table in (frame, *tmp_path.iterdir()):
        series = Series.of(table, None, None, None)
        assert (series.reward.tolist(), series.notes) == ([1, 2, 3, 4], [])


def test_only_a_rare_hole_in_even_dates_gets_a_warning():
    for zone in (None, "Asia/Tokyo", "America/New_York"):
        week = pd.bdate_range("2024-01-09", periods=7, tz=zone)
        assert not dated(week).warnings and not dated(week.delete(4)).warnings
    assert not dated([0, 5, 12, 16, 22, 40]).warnings
    for dates in ([1, 2, 3, 5, 6], pd.bdate_range("2024-01-08", periods=5).delete(2)):
        assert (
            dated(dates)
            .warnings[0]
            .endswith("seems to be missing (1 such in all). Add its row if you have it.")
        )
