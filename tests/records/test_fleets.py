"""Logs as a plant keeps them: units that start on different days, and a column of statuses."""

import numpy as np
import pandas as pd
import pytest

import stopenv

COSTS = {"stopping_reward": -1, "failure_reward": -5}


def fleet(units=240):
    """One unit starts each day and lives 100 to 140 days, so all the latest ones still run."""
    rng, rows = np.random.default_rng(0), []
    for unit in range(units):
        life, seen = 10 * rng.integers(10, 15), units + 10 - unit
        status = "Failed" if life <= seen else "In service"
        for age in range(0, min(life, seen) + 1, 10):
            day = pd.Timestamp("2020-01-01") + pd.Timedelta(days=unit + age)
            rows.append((unit, day, age / life + rng.normal(0, 0.01), status))
    return pd.DataFrame(rows, columns=["episode", "date", "wear", "Status"])


def test_a_fleet_is_not_scored_on_its_youngest_units_alone():
    log = stopenv.Recorded.from_table(fleet(), censored="status=in service", **COSTS)
    solution = stopenv.solve(stopenv.Renewal(log), effort="low")
    # Hindsight replaces each unit at its last inspection before failure, on average at 110 days.
    assert abs(solution.upper.mean + 1 / 110) < 4 * solution.upper.stderr < 0.002
    assert "the latest are too young" in str(solution)
    assert "Values are per day." in solution.run.notes


def test_a_label_that_is_not_there_is_refused():
    with pytest.raises(stopenv.StopEnvError, match="Choices: Failed, In service"):
        stopenv.Recorded.from_table(fleet(), censored="Status=running", **COSTS)
    with pytest.raises(stopenv.StopEnvError, match="Status=LABEL"):
        stopenv.Recorded.from_table(fleet(), censored="Status", **COSTS)


def test_forgotten_censoring_and_costs_with_no_minus_are_pointed_out():
    table = fleet().drop(columns="Status")
    found = stopenv.check(stopenv.Recorded.from_table(table, stopping_reward=1, failure_reward=5))
    assert "All 240 episodes count as failures" in " ".join(found.notes)
    assert "give them as negative numbers" in " ".join(found.problems)


def test_a_stop_at_the_horizon_is_explained():
    table = fleet().drop(columns="Status")
    agent = stopenv.make_agent("lsm").fit(stopenv.Recorded.from_table(table, **COSTS), effort="low")
    with pytest.warns(stopenv.StopEnvWarning, match="no episode of more than 15 rows"):
        assert np.isinf(stopenv.decide(agent, table)["margin"]).any()
