"""Random problems with no horizon, with renewal or with a limit get true brackets."""

import pytest

from generated.endless import endless, judge
from generated.test_cases import assert_sound

QUICK = (2, 8, 13, 18, 20, 43, 59, 75)
KINDS = ("stopping", "switching", "renewal", "binding", "unreachable", "plain", "ends", "may_stop")
LAWS = ("waiting costs", "no discount", "discount by level", "periodic", "transient", "offset")
WRITINGS = ("finite", "simulated", "saved")
LONG = [seed for seed in range(128) if seed not in QUICK]
RARER = ("slack", "renewal; binding", "discount 0.5", "discount 0.999", "END", "closed by level")


def test_the_seeds_are_of_all_kinds():
    for seeds, kinds in ((QUICK, (*KINDS, *LAWS, *WRITINGS)), (LONG, RARER)):
        described = " ".join(str(endless(seed)) for seed in seeds)
        assert [kind for kind in kinds if kind not in described] == []


def test_a_few_cases():
    assert_sound([judge(endless(seed)) for seed in QUICK])


@pytest.mark.long
@pytest.mark.parametrize("part", range(4))
def test_many_cases(part):
    assert_sound([judge(endless(seed)) for seed in LONG[30 * part : 30 * (part + 1)]])
