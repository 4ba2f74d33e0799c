"""A table gives the same episodes however it was saved, or else a message that names the place."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

from stopenv import Recorded, StopEnvError
from stopenv.runtime import limits


def clean():
    rng, rows = np.random.default_rng(0), []
    for unit in range(12):
        for t in range(3 + unit % 3):
            day = pd.Timestamp("2023-12-20") + pd.Timedelta(days=9 * unit + t)
            site = ["Köln", "Nord, Ost", "Süd"][rng.integers(3)]
            rows.append((f"Öl {unit}", day, round(1500 * rng.normal(), 2), rng.integers(99), site))
    return pd.DataFrame(rows, columns=["episode", "date", "reward", "load", "site"])


FRAME = clean()
TEXT = FRAME.to_csv(index=False)


def assert_is_the_frame(record):
    assert record.lengths.tolist() == [3, 4, 5] * 4
    assert record.rewards.tolist() == FRAME.reward.tolist()
    assert record.values.tolist() == pd.get_dummies(FRAME[["load", "site"]]).values.tolist()
    assert not record.warnings


def read(tmp_path, content, **options):
    path = tmp_path / "log.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return Recorded.from_table(path, **options)


def spelt(column, spell, **options):
    return FRAME.assign(**{column: FRAME[column].map(spell)}).to_csv(index=False, **options)


SWAPPED = str.maketrans(".,", ",.")
DATES = "%d/%m/%Y", "%m/%d/%y", "%d.%m.%y", "%y-%m-%d", "%Y%m%d", "%d%m%Y", "%d-%b-%y", "%B %d, %Y"
DATES += "%Y/%m/%d %H:%M", "%m/%d/%Y %I:%M %p", "%Y-%m-%dT%H:%M:%S+02:00"
FORMS = {
    **{
        name: TEXT.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    **{form: FRAME.to_csv(index=False, date_format=form) for form in DATES},
    **{repr(mark): FRAME.to_csv(index=False, sep=mark, decimal=",") for mark in ";\t|,"},
    "title": "Pumps, 2024;;\nsep=,\n\n" + TEXT.replace("\n", "\r\n"),
    "empty rows": TEXT.replace("\n", "\n\n,,,,\n  \n", 5),
    "old Mac": TEXT.replace("\n", "\r"),
    "names": TEXT.replace("episode,date,reward", " Episode , DATE,Re ward"),
    "shuffled, with row numbers": FRAME.sample(frac=1, random_state=0).to_csv(),
    "header twice": TEXT.replace("Öl 5", "episode,date,reward,load,site\nÖl 5", 1),
    "trailing commas": TEXT.replace("\n", ",\n").replace("site,", "site"),
    "one odd name": TEXT.replace("Öl 3", "öl\u00a003", 1).replace("Köln", "KO\u0308LN", 1),
    "thousands": spelt("reward", "{:,.2f}".format),
    "euros": spelt("reward", lambda x: f"{x:,.2f} €".translate(SWAPPED), sep=";"),
    "accounts": spelt("reward", lambda x: f"${x:,.2f}" if x > 0 else f"(${-x:,.2f})"),
    "spaces": spelt("reward", lambda x: f"{x:,.2f}".replace(",", "\u202f").replace("-", "\u2212")),
    "per cent": spelt("reward", lambda x: f"{100 * x:.0f}%"),
    "francs": spelt("reward", "CHF {:.2f}".format),
    "a unit": spelt("load", "{} mm".format),
    "countdown": spelt("date", lambda day: f"Day {(day - FRAME.date[20]).days}"),
    "durations": spelt("date", lambda day: str(day - FRAME.date[0])),
    "counted": spelt("date", lambda day: f"Day {(day - FRAME.date[0]).days}"),
}


@pytest.mark.parametrize("form", FORMS)
def test_files_as_people_save_them(form, tmp_path):
    assert_is_the_frame(read(tmp_path, FORMS[form]))


def test_frames_and_parquet(tmp_path):
    FRAME.to_parquet(tmp_path / "log.parquet")
    polar = pl.from_pandas(FRAME).with_columns(pl.col("site").cast(pl.Categorical))
    indexed = FRAME.astype({"site": "category"}).set_index(["episode", "date"])
    for table in (FRAME, indexed, polar, FRAME.to_dict("list"), tmp_path / "log.parquet"):
        assert_is_the_frame(Recorded.from_table(table))


LINES = TEXT.splitlines()


def with_row(number, text):
    return "\n".join([*LINES[: number - 1], text, *LINES[number:]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (with_row(3, "Öl 0,,1,5,Süd"), "row 3, column 'date': the value is missing"),
        ("A title\n\n" + with_row(3, "Öl 0,2023-12-21,1,N4,Süd"), "row 5, column 'load'"),
        (with_row(3, " \n\n,2023-12-21,1,5,Süd"), "row 5, column 'episode'"),
        (with_row(3, "Öl 0,2023-12-21,1O,5,Süd"), "row 3, column 'reward': '1O' is not a number"),
        (with_row(3, 'Öl 0,2023-12-21,"1,5",5,Süd'), "row 3, column 'reward'.*decimal mark"),
        (with_row(3, "Öl 0,2023-12-21,1,5,5,Süd"), "row 3, after column 'site'"),
        (with_row(3, "Öl 0,2023-12-21,1,5%,Süd"), "row 2, column 'load'.*not in %"),
        (with_row(3, "Öl 0,2023-13-21,1,5,Süd"), "row 3, column 'date'"),
        (with_row(4, LINES[1]), "row 4, column 'date'.*repeats the date of row 2"),
        ("episode;date;reward\n1;1;1.234\n", "row 2, column 'reward'.*decimal="),
        ("episode,date,reward\n1,01/02/2024,1\n1,02/01/2024,1\n", "row 2, column 'date'.*two ways"),
        ("episode,date,reward\n1,2024.9,1\n1,2024.10,1\n", "row 3, column 'date'.*a month"),
        (TEXT.replace("reward", "profit"), "Unknown reward column.*profit.*reward=NAME"),
        (TEXT.replace("load", "site"), "two columns named 'site'"),
        ("\n".join(LINES[:4]), "1 episode, too few"),
        (LINES[0], "no rows"),
        (b"", "no rows"),
        (b"PK\x03\x04", "workbook"),
        (b"PAR1 and no more", "Cannot read"),
    ],
    ids=lambda value: value[:24] if len(value) < 60 else "",
)
def test_a_fault_is_named_with_its_row_and_column(content, message, tmp_path):
    with pytest.raises(StopEnvError, match=message):
        read(tmp_path, content)


def test_options_settle_what_is_ambiguous(tmp_path):
    rows = [
        f"{unit};{day};1.23{t}" for unit in "abcd" for t, day in enumerate(("1/2/24", "2/1/24"))
    ]
    text = "\n".join(["episode;date;reward", *rows])
    assert read(tmp_path, text, decimal=",", date_format="%d/%m/%y").rewards[0] == 1231
    assert read(tmp_path, text, decimal=".", date_format="%m/%d/%y").rewards[0] == 1.23


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (with_row(11, ""), "row 12, column 'date': a date before this one seems to be missing"),
        (TEXT.replace("Öl 0", "Ol 0", 1), "row 2, column 'episode'.*misspelt"),
    ],
    ids=["a gap", "a slip"],
)
def test_a_lost_row_gets_a_warning(content, message, tmp_path):
    assert pd.Series(read(tmp_path, content).warnings).str.contains(message).any()


@pytest.mark.parametrize("limit", ["TABLE_BYTES", "TABLE_CELLS"])
def test_a_file_past_a_limit_is_refused(limit, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, limit, 100)
    with pytest.raises(StopEnvError, match="the limit is"):
        read(tmp_path, TEXT)
