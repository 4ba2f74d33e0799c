import pytest

import stopenv
from stopenv.harness.reality import disagreement


@pytest.mark.parametrize(("renews", "unit"), [(False, "episodes"), (True, "cycles")])
def test_a_contradicted_score_names_what_was_played(renews, unit):
    score, real = stopenv.Estimate(1.0, 0.01), stopenv.Estimate(0.0, 0.01)
    (warning,) = disagreement("lsm", score, 0.1, real, 100, renews)
    assert f"in 100 real {unit} of the env" in warning


def test_a_warning_points_at_the_line_that_called_solve():
    log = stopenv.Recorded([[1, 2], [1, 0], [1, 3]] * 9)
    with pytest.warns(stopenv.StopEnvWarning, match="recorded episodes ran out") as caught:
        stopenv.solve(log, tolerance=1e-9, effort="low")
    assert {warning.filename for warning in caught} == {__file__}
