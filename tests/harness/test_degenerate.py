import numpy as np
import pytest
from scipy import stats

import stopenv
from helpers import assert_brackets, problem, uniform_offers

SMALL = {name: {"timesteps": 1500} for name in ("ppo", "dqn", "a2c")} | {"dos": {"updates": 30}}
AGENTS = [
    "expansion",
    "expansion-nested",
    "lsm",
    "rlsm",
    "dos",
    "tree",
    "ppo",
    "dqn",
    "a2c",
    "first",
    "last",
]
pytestmark = pytest.mark.filterwarnings("error::stopenv.StopEnvWarning")


def zeros(n, rng):
    return np.zeros((n, 1))


CASES = {
    "horizon 0": (problem(horizon=0), 0.5),
    "horizon 1": (problem(horizon=1), 0.625),
    "constant": (problem(lambda t, x: np.full(len(x), -7)), -7),
    "zero": (problem(lambda t, x: np.zeros(len(x))), 0),
    "deterministic": (
        problem(lambda t, x: -((x[:, 0] - 2) ** 2), lambda t, x, rng: x + 1, zeros),
        0,
    ),
    "no state": (
        problem(lambda t, x: np.full(len(x), t % 3), None, lambda n, rng: np.zeros((n, 0))),
        2,
    ),
    "tiny": (problem(lambda t, x: 1e-9 * x[:, 0]), 1e-9 * uniform_offers(4)),
    "huge": (problem(lambda t, x: 1e9 + x[:, 0]), 1e9 + uniform_offers(4)),
}


@pytest.mark.long(but=["horizon 0"])
@pytest.mark.parametrize("name", CASES)
def test_every_agent_and_method_copes(name, tmp_path, monkeypatch):
    monkeypatch.setattr("stopenv.display.decisions._MOST_PATHS", 2_000)  # coarse pictures will do
    env, exact = CASES[name]
    solution = stopenv.solve(env, effort="low")
    assert solution.lower.mean == pytest.approx(exact, abs=4 * solution.lower.stderr, rel=1e-15)
    assert_brackets(solution, exact)
    agents = {agent: stopenv.make_agent(agent, **SMALL.get(agent, {})) for agent in AGENTS}
    comparison = stopenv.compare(env, agents, effort="low", paths=500, steps=20_000)
    for score in comparison.agents:
        assert score.value.mean <= exact + 4 * score.value.stderr + 1e-15 * abs(exact)
    stopenv.write_report(comparison, tmp_path / "report.html")
    assert "nan" not in str(comparison)
    for method in ("fitted", "nested"):
        last = stopenv.expand(env, 2, method, effort="low", paths=500).partial_sums[-1]
        assert last.mean >= exact - 4 * last.stderr - 1e-15 * abs(exact)


def test_heavy_tails_with_a_variance():
    env = problem(advance=lambda t, x, rng: rng.pareto(3.0, x.shape), initial=zeros)
    value = 0.5
    for _ in range(2):
        value += stats.lomax(3).expect(lambda x, v=value: x - v, lb=value)
    solution = stopenv.solve(env)
    assert_brackets(solution, value)
    assert solution.gap < 4e-4


def test_a_warning_where_a_few_paths_carry_the_estimate():
    def advance(t, state, rng):
        return np.abs(rng.standard_cauchy(state.shape))

    with pytest.warns(stopenv.StopEnvWarning, match="A few paths"):
        solution = stopenv.solve(problem(advance=advance, initial=zeros))
    assert "cannot be trusted" in solution.to_dict()["warnings"][0]
