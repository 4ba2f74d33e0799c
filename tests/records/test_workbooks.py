"""A workbook gives the rows that its user sees, or else a message that says what to do."""

import datetime
import zipfile

import numpy as np
import pytest
import xlsxwriter

from stopenv import StopEnvError
from stopenv.records.observed import choose_columns, observed_values
from stopenv.records.rows import Rows

ROLES = {"episode": "episode", "date": "date"}
DAYS = [datetime.datetime(2024, 1, day) for day in (15, 16, 19)]
TABLE = [["Episode", "Date", "x"], [7, DAYS[0], 1.234], [7, DAYS[1], 2], [7, DAYS[2], 3.5]]


@pytest.fixture
def read(tmp_path):
    def read(change=None, table=TABLE, top=0, roles=ROLES, **options):
        path = tmp_path / "log.xlsx"
        with xlsxwriter.Workbook(path, {"default_date_format": "dd/mm/yy"}) as book:
            book.add_worksheet("Empty")
            book.add_worksheet("About").write_column(0, 0, ["Pumps", "date", "by the works"])
            tab = book.add_worksheet("Log")
            for i, row in enumerate(table):
                tab.write_row(top + i, 0, row)
            if change:
                change(tab)
        return Rows.of(path, roles, **options)

    return read


def merge_episodes(tab):
    tab.merge_range("A2:A4", 7)


def two_tiers(tab):
    tab.merge_range("A1:A2", "Episode")
    tab.merge_range("B1:B2", "Date")
    tab.write("C1", "Sensors")


FORMS = {
    "plain": {},
    "a title": {"top": 3, "change": lambda tab: tab.merge_range("A1:C1", "Pumps, 2024")},
    "merged cells": {"change": merge_episodes},
    "a header of two rows": {"top": 1, "change": two_tiers},
    "a number as text": {"change": lambda tab: tab.write_string("C4", " 3.5")},
    "a decimal comma": {"change": lambda tab: tab.write_string("C4", "3,500"), "decimal": ","},
    "a name as text": {"change": lambda tab: tab.write_string("A3", "7")},
    "a date as text": {"change": lambda tab: tab.write_string("B3", "16/01/2024")},
    "a formula": {"change": lambda tab: tab.write_formula("C3", "=1+1", None, 2)},
    "a remark at the side": {"change": lambda tab: tab.write("F9", "checked")},
}


@pytest.mark.parametrize("form", FORMS)
def test_workbooks_as_people_keep_them(form, read):
    rows = read(**FORMS[form])
    values, names = observed_values(rows, choose_columns(rows, None))
    assert (values.ravel().tolist(), names) == ([1.234, 2, 3.5], ["x"])
    assert (rows.ages().tolist(), rows.sheet.notes) == ([0, 1, 4], [])


def test_an_error_is_a_blank(read):
    rows = read(lambda tab: tab.write_formula("C3", "=1/0", None, "#DIV/0!"))
    np.testing.assert_equal(rows.amounts("x"), [1.234, np.nan, 3.5])


def test_a_workbook_without_a_header(read):
    options = {"table": TABLE[1:], "roles": {"episode": 1, "date": 2}}
    assert read(**options, header=False).amounts("3").tolist() == [1.234, 2, 3.5]
    with pytest.raises(StopEnvError, match="header=False"):
        read(**options)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda tab: tab.write("C3", "=1+1"), "cell C3: the formula has no stored result"),
        (lambda tab: tab.write("XFD1048576", 1), "reaches to XFD1048576.*the limit is"),
        (lambda tab: tab.write("B3", "soon"), "sheet 'Log', row 3, column 'Date'"),
    ],
)
def test_a_fault_is_named_with_its_cell(change, message, read):
    with pytest.raises(StopEnvError, match=message):
        read(change)


def test_what_is_no_workbook_is_refused(tmp_path):
    path = tmp_path / "log.xlsx"
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("log.csv", "episode,date")
    with pytest.raises(StopEnvError, match="Unpack it"):
        Rows.of(path, ROLES)
    path.write_bytes(b"\xd0\xcf\x11\xe0")
    with pytest.raises(StopEnvError, match="password"):
        Rows.of(path, ROLES)
