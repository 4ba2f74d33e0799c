"""A report shows each thing once, on axes that can be read."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import stopenv
from helpers import problem
from stopenv import Estimate
from stopenv.display import grids, report_charts


def page_of(result, folder):
    stopenv.write_report(result, folder / "page.html")
    return (folder / "page.html").read_text("utf-8").partition("<body>")[2]


def headings(page):
    return re.findall(r"<h2>(.*?)</h2>", page)


@pytest.fixture(scope="module")
def offers():
    return stopenv.solve(problem(), effort="low", paths=200)


@pytest.mark.long
def test_blackjack_has_one_title_one_chart_of_dates_and_a_strategy_table(tmp_path):
    solution = stopenv.solve("Blackjack-v1", effort="low")
    page = page_of(solution, tmp_path)
    assert re.sub(r"<li>.*?</li>", "", page).count("Blackjack") == 1
    assert headings(page) == ["When to stop", "Stopping dates"]
    assert (page.count("<svg"), page.count("cumulative share")) == (2, 1)
    assert "largest" not in page
    hard, soft = solution.plot().axes
    assert (hard.get_title(), soft.get_title()) == ("observed[2] = 0", "observed[2] = 1")
    totals = np.array([int(label.get_text()) for label in hard.get_yticklabels()])
    table = hard.collections[0].get_array()
    assert (table[totals >= 19] == 1).all() and (table[totals <= 9] == 0).all()


def test_any_few_discrete_coordinates_give_a_strategy_table():
    def roll(n, rng):
        return rng.integers(1, [7, 5, 3], (n, 3)).astype(float)

    dice = problem(
        lambda t, x: (x[:, 0] > x[:, 1] + x[:, 2]) - 0.01 * t,
        lambda t, x, rng: roll(len(x), rng),
        roll,
    )
    dice.coordinate_names = ["mine", "theirs", "fee"]
    panels = stopenv.solve(dice, effort="low", paths=200).plot().axes
    assert [axes.get_title() for axes in panels] == ["fee = 1", "fee = 2"]
    for fee, axes in enumerate(panels, 1):
        wins = np.arange(1, 7)[:, None] > np.arange(1, 5) + fee
        assert np.array_equal(axes.collections[0].get_array(), wins)


@pytest.mark.parametrize(
    ("lower", "gap", "remark"),
    [(-0.002, 0.0103, "could add<"), (1.0, 1e-7, "could add: under 0.001% of the value<")],
)
def test_the_page_gives_no_absurd_share_for_the_gap(offers, lower, gap, remark, tmp_path):
    figures = {"value": Estimate(lower, 1e-3), "upper": Estimate(lower + gap, 1e-3)}
    score = replace(offers.score, regret=Estimate(gap, gap / 10), **figures)
    page = page_of(replace(offers, score=score), tmp_path)
    assert f"<dd>{score.regret}</dd>" in page and remark in page


def lognormal(assets):
    """Prices that reach far above the level, of about 400, at which it pays to stop."""
    return problem(
        lambda t, x: 0.96**t * np.log(x.max(axis=1) / 100).clip(0),
        lambda t, x, rng: x * np.exp(rng.normal(0.03, 0.4, x.shape)),
        lambda n, rng: np.full((n, assets), 100.0),
        horizon=20,
    )


def test_a_long_tail_does_not_squeeze_the_boundary():
    (axes,) = stopenv.solve(lognormal(1), effort="low", paths=200).plot().axes
    (line,) = (line for line in axes.lines if line.get_label() == "boundary")
    low, high = axes.get_ylim()
    assert (
        low + (high - low) / 4 < np.nanmedian(line.get_ydata()) < np.nanmax(line.get_ydata()) < high
    )


@pytest.mark.long
@pytest.mark.parametrize("assets", [2, 4])
def test_long_tails_on_both_sides_of_the_boundary_get_a_logarithmic_axis(assets):
    figure = stopenv.solve(lognormal(assets), effort="low", paths=200, terms=1).plot()
    assert figure.axes[0].get_xscale() == "log"


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("stops_in_the_tail", [True, False])
def test_a_grid_keeps_the_boundary_in_view_whichever_way_the_tail_lies(sign, stops_in_the_tail):
    rng = np.random.default_rng(0)
    prices = 100 * np.exp(1.7 * rng.normal(size=50_000))
    points = np.array([rng.integers(10, size=len(prices)), sign * prices])
    stops = (prices > 353) == stops_in_the_tail
    edges = grids.grid_of(points, stops, ["date", "price"], "", (10, 48))["edges"][1]
    assert 12 <= np.searchsorted(edges, sign * 353) <= 36


def test_the_chart_of_dates_ends_soon_after_the_last_stop():
    agent = {
        "name": "a",
        "status": "ok",
        "value": {"mean": 0},
        "stopping_counts": [1, 3] + [0] * 99,
    }
    figure = report_charts.stopping_dates({"agents": [agent]}, report_charts.styles(["a"]))
    assert figure.axes[0].lines[0].get_xydata().tolist() == [[0, 0], [0, 0.25], [1, 1], [2, 1]]


def test_notes_set_names_as_code_and_escape_the_rest(offers, tmp_path):
    run = replace(offers.run, notes=["Raise `paths` (--paths) for <b>."], warnings=["See `<i>`."])
    page = page_of(replace(offers, run=run), tmp_path)
    assert "Raise <code>paths</code> (<code>--paths</code>) for &lt;b&gt;." in page
    assert "Warning: See <code>&lt;i&gt;</code>." in page


def test_agents_are_compared_in_a_mode_that_lasts(tmp_path):
    """The mine is open with full reserves at date 0 alone."""
    mine = stopenv.make("Mine-v0", horizon=6, reserves=4)
    page = page_of(stopenv.compare(mine, ["lsm"], effort="low", paths=100), tmp_path)
    assert "Actions" in headings(page) and "lsm, mode 0" in page


def test_a_log_shows_its_stops_once_and_in_its_own_dates(tmp_path):
    lives = 10 + 60 * np.random.default_rng(0).weibull(4, 400)
    rows = [(i, week, 1.0) for i, life in enumerate(lives) for week in np.arange(3, life, 3)]
    rewards = {"running_reward": 100, "stopping_reward": -300, "failure_reward": -5000}
    table = pd.DataFrame(rows, columns=["episode", "week", "site"])
    solution = stopenv.solve(
        stopenv.Recorded.from_table(table, date="week", **rewards), effort="low"
    )
    assert headings(page_of(solution, tmp_path)) == [
        "When to stop",
        "What happened to each episode",
    ]
    (week,) = set(solution.episodes().query("outcome == 'stopped'").age)
    with pytest.warns(stopenv.StopEnvWarning, match=f"it stops at week {week:g}\\."):
        assert solution.boundary().empty
