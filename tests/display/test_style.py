"""The user's settings of matplotlib do not change our charts."""

import matplotlib
import pytest
from matplotlib.figure import Figure

import stopenv
from helpers import ROOT

SETTINGS = {
    "axes.formatter.use_mathtext": True,
    "axes.formatter.limits": (0, 0),
    "axes.facecolor": "black",
    "axes.unicode_minus": False,
    "figure.autolayout": True,
    "savefig.bbox": "tight",
    "svg.image_inline": False,
    "text.color": "white",
    "text.usetex": True,
    "xtick.labelsize": 40,
}


@pytest.fixture
def results():
    return stopenv.load_results(ROOT / "tests/fixtures/version-2/results.json")


def labels(axes):
    axes.figure.draw_without_rendering()
    return [*axes.get_xticklabels(), *axes.get_yticklabels()]


def test_a_figure_has_plain_tick_labels_and_the_users_font(results):
    with matplotlib.rc_context({"axes.formatter.use_mathtext": True, "font.family": "serif"}):
        ticks = labels(results.plot().axes[0])
    assert not any("$" in tick.get_text() for tick in ticks)
    assert {tick.get_fontfamily()[0] for tick in ticks} == {"serif"}


def test_the_users_own_axes_keep_their_formulas():
    with matplotlib.rc_context({"axes.formatter.use_mathtext": True}):
        series = stopenv.Series("made", "exact", 1, [], [stopenv.Estimate(0.5, 0.0)], 0)
        ticks = labels(series.plot(Figure().subplots()))
    assert all("$" in tick.get_text() and tick.get_parse_math() for tick in ticks)


@pytest.mark.long
def test_a_report_is_the_same_under_any_settings(results, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    stopenv.write_report(results, "plain.html")
    with matplotlib.rc_context(SETTINGS):
        stopenv.write_report(results, "other.html")
        assert all(matplotlib.rcParams[key] is True for key in SETTINGS if SETTINGS[key] is True)
    assert len({path.read_text("utf-8") for path in tmp_path.iterdir()}) == 1
