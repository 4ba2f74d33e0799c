"""The value of a policy on a generated log, against what it earns on the process behind the log."""

import numpy as np
import pytest

from generated import logs


def errors(verdict):
    lower = verdict.solution.lower
    return (lower.mean - verdict.truth) / np.hypot(lower.stderr, verdict.error)


@pytest.mark.parametrize("kind", logs.KINDS)
def test_a_value_is_near_the_truth(kind):
    assert abs(errors(logs.judged(kind, 0))) < 4


@pytest.mark.long
@pytest.mark.parametrize("kind", logs.KINDS)
def test_values_have_no_bias(kind):
    found = [errors(logs.judged(kind, seed)) for seed in range(1, 17)]
    assert abs(np.mean(found)) < 4 / len(found) ** 0.5 and np.std(found) < 1.7
