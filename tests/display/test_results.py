"""Results as a notebook shows them."""

import io
from html.parser import HTMLParser

import nbclient
import nbformat
import numpy as np
import pytest
from matplotlib.figure import Figure

import ordinary_envs
import stopenv
from helpers import ROOT, problem, uniform_offers
from stopenv.display import leaderboard
from waiting import HUNG_SECONDS

NAME = "<b>$a_$</b> & co"


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = set(), ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)

    def handle_data(self, data):
        self.text += f" {data}"


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    offers = problem(horizon=4)
    type(offers).__name__, offers.coordinate_names = NAME, [NAME]
    folder = tmp_path_factory.mktemp("results")
    (folder / "suite.toml").write_text(
        f'agents = [{{agent = "lsm", name = "{NAME}"}}, "last"]\nseeds = 2\neffort = "low"\n'
        '[[problems]]\nenv = "Offers-v0"\nparams = {draws = 5}'
    )
    return {
        "solution": stopenv.solve(offers, effort="low"),
        "comparison": stopenv.compare(offers, {NAME: "tree", "last": "last"}, effort="low"),
        "series": stopenv.expand(offers, 3, effort="low"),
        "benchmark": stopenv.benchmark(folder / "suite.toml", folder, jobs=1),
    }


@pytest.mark.parametrize("kind", ["solution", "comparison", "series", "benchmark"])
def test_each_result_has_a_short_repr_a_table_a_frame_and_a_figure(results, kind):
    result = results[kind]
    assert len(repr(result)) < 140
    page = Page(result._repr_html_())
    assert "table" in page.tags
    assert NAME in page.text
    assert "± is one standard error" in page.text
    assert "± is one standard error" in str(result)
    assert len(result.to_frame()) == {"solution": 3, "series": 3}.get(kind, 2)
    figure = result.plot()
    assert isinstance(figure, Figure)
    assert figure._repr_png_().startswith(b"\x89PNG")  # a name taken for a formula would raise


def test_frames_and_tables_hold_the_results_own_numbers(results):
    solution, comparison, series, benchmark = results.values()
    lower = solution.to_frame().set_index("figure").loc["lower"]
    assert tuple(lower) == (solution.lower.mean, solution.lower.stderr, *solution.lower.interval)
    last = comparison.to_frame().set_index("agent").loc["last"]
    assert (last.value, last.regret_stderr) == (
        comparison["last"].value.mean,
        comparison["last"].regret.stderr,
    )
    assert list(series.to_frame().partial_sum) == [total.mean for total in series.partial_sums]
    value = benchmark.to_dict()["problems"][0]["agents"][1]["value"]
    assert benchmark.to_frame().value_stderr[1] == value["stderr"]
    assert str(stopenv.Estimate(value["mean"], value["stderr"])) in str(benchmark)


def test_the_boundary_is_the_optimal_one_and_bears_the_coordinates_name(results):
    (axes,) = results["solution"].plot().axes
    assert axes.get_ylabel() == NAME
    (line,) = (line for line in axes.lines if line.get_label() == "boundary")
    assert line.get_ydata() == pytest.approx([uniform_offers(n) for n in (4, 3, 2, 1)], abs=0.002)
    assert NAME in results["comparison"][NAME].rule or "reward" in results["comparison"][NAME].rule


def test_two_coordinates_give_regions_and_more_give_what_matters_most():
    two = stopenv.solve(stopenv.make("MaxCall-v0", assets=2), effort="low", paths=100).plot()
    assert (two.axes[0].get_xlabel(), two.axes[0].get_ylabel()) == ("price[0]", "price[1]")
    walks = problem(
        lambda t, x: np.abs(x[:, 3]) - 0.3 * t,
        lambda t, x, rng: x + rng.normal(size=x.shape),
        lambda n, rng: np.zeros((n, 5)),
        horizon=5,
    )
    walks.coordinate_names = list("abcde")
    first = stopenv.solve(walks, effort="low", paths=100, terms=1).plot().axes[0]
    assert first.get_xlabel() in ("d", "reward")
    assert first.get_ylabel().startswith("margin")


class Keyed(ordinary_envs.Offers):
    def show(self):
        return {"bid": self.offer, "clock": [self.t, 0]}


def bids():
    episodes, dates = np.divmod(np.arange(1_000), 5)
    return {"episode": episodes, "date": dates, "best bid": np.random.default_rng(0).random(1_000)}


@pytest.mark.long(but=["offer"])
@pytest.mark.parametrize(
    ("make", "label"),
    [
        (Keyed, "bid"),
        (lambda: stopenv.make("Swing-v0", horizon=6, rights=2), "log price"),
        (lambda: stopenv.Recorded(np.random.default_rng(0).random((400, 5))), "reward"),
        (lambda: stopenv.Recorded.from_table(bids(), reward="best bid"), "best bid"),
        (lambda: stopenv.make("Offers-v0", draws=1), "offer"),
        (lambda: problem(lambda t, x: 0 * x[:, 0]), "observed[0]"),
    ],
)
def test_every_kind_of_solution_is_drawn_and_reported(make, label, tmp_path):
    solution = stopenv.solve(make(), effort="low", paths=100)
    stopenv.write_report(solution, tmp_path / "page.html")
    page = Page((tmp_path / "page.html").read_text("utf-8"))
    assert all(text in page.text for text in (label, "When to stop", str(solution.lower)))


def test_a_policy_that_stops_at_once_still_shows_where_it_would_not():
    figure = stopenv.solve(stopenv.make("Bermudan-v0", spot=28, horizon=10), effort="low").plot()
    assert figure.get_suptitle().endswith("(at once)")
    mesh = figure.axes[0].collections[0]
    prices, stops = mesh.get_coordinates()[1:, 0, 1], mesh.get_array().filled(0)
    assert 28 < prices[stops.any(axis=1)].max() < 40


def test_the_keys_of_a_state_name_its_coordinates():
    def draw(n, rng):
        return {"offer": rng.random(n), "market": {"rates": np.zeros((n, 2))}}

    offers = problem(lambda t, x: x["offer"], lambda t, x, rng: draw(len(x["offer"]), rng), draw)
    solution = stopenv.solve(offers, effort="low", paths=100)
    assert solution.plot().axes[0].get_ylabel() == "offer"
    names = stopenv.toolkit.simulator_of(solution.agent).column_names()
    assert names == ["market.rates[0]", "market.rates[1]", "offer"]


def test_names_that_do_not_fit_cost_only_a_warning():
    offers = problem()
    offers.coordinate_names = ["one", "too many"]
    with pytest.warns(stopenv.StopEnvWarning, match="coordinate_names"):
        assert stopenv.solve(offers, effort="low").plot().axes[0].get_ylabel() == "observed[0]"


def test_a_series_figure_still_serves_as_its_axes(results):
    drawn = results["series"].plot()
    drawn.set(xlabel="terms")
    drawn.set_title("mine")
    drawn.axhline(0.5, label="half")
    assert [text.get_text() for text in drawn.legend().texts] == ["half", "fitted"]
    assert drawn.text(1, 0.5, "here").get_transform() == drawn.transData
    assert results["series"].plot(drawn) is drawn
    (axes,) = drawn.figure.axes
    assert (axes.get_title(), len(axes.containers)) == ("mine", 2)
    drawn.figure.savefig(io.BytesIO())


def test_solve_writes_a_plot_and_a_report(cli, tmp_path):
    plot, page = tmp_path / "when.svg", tmp_path / "page.html"
    arguments = "solve", "Offers-v0", "--set", "draws=4", "--effort", "low"
    assert cli(*arguments, "--plot", plot, "--report", page).returncode == 0
    assert b"<svg" in plot.read_bytes()
    assert "95% interval" in page.read_text("utf-8")
    assert "picture format" in cli(*arguments, "--plot", page).stderr
    assert "named twice" in cli(*arguments, "--save", page, "--report", page).stderr


@pytest.mark.parametrize(
    ("own", "paths_error", "words"),
    [
        ((0.97, 0.99), 1e-4, "too few seeds to tell"),
        ((0.999, 0.9991), 2e-3, "tie"),
        ((1 - 1e-8, 1 - 3e-8), 0, "tie"),
    ],
)
def test_a_tie_that_rests_on_two_seeds_is_not_called_one(own, paths_error, words):
    def agent(values, verdict):
        mean, stderr = np.mean(values) - 1, np.hypot(np.ptp(values) / 2, paths_error)
        return {
            "verdict": verdict,
            "value": {"mean": np.mean(values)},
            "difference": {"mean": mean, "stderr": stderr, "low": mean - 12.7 * stderr},
            "seeds": [{"value": {"mean": value}} for value in values],
        }

    agents = [agent((1.0, 1.0), "best"), agent(own, "tie")]
    assert leaderboard.standing(agents[1], {"agents": agents}) == words


@pytest.mark.long
def test_the_example_notebook_runs_and_shows_tables_pictures_and_a_bar(tmp_path, monkeypatch):
    monkeypatch.delenv("STOPENV_PROGRESS")
    notebook = nbformat.read(ROOT / "examples" / "notebook.ipynb", 4)
    slow = "from stopenv.runtime import progress as p; p._QUIET_SECONDS = 0\n"
    slow += "for _ in p.track(range(13), 'Waiting'): pass"
    notebook.cells.append(nbformat.v4.new_code_cell(slow))
    client = nbclient.NotebookClient(
        notebook,
        startup_timeout=HUNG_SECONDS,
        iopub_timeout=HUNG_SECONDS,
        resources={"metadata": {"path": tmp_path}},
    )
    client.execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    shown = [output.data for output in outputs if "data" in output]
    assert sum("image/png" in data for data in shown) == 5
    assert sum("<table" in data.get("text/html", "") for data in shown) == 4
    assert not [output for output in outputs if "%" in output.get("text", "")]
    (bar,) = notebook.cells[-1].outputs
    assert bar.data["text/html"] == ""  # it was drawn, and then wiped
    assert (tmp_path / "house.html").exists()
