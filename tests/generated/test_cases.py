"""Generated problems get true brackets, true lower bounds, and policies as good as `lsm`."""

import numpy as np
import pytest
from scipy import stats

from generated.cases import case
from generated.verdicts import judge

QUICK = (6, 7, 14, 15, 16, 20, 22, 24, 29, 37, 66, 98, 410)
KINDS = (
    *("offers", "walk", "chain", "pareto", "random start", "floor", "hazard", "limit", "offset"),
    *("rare prize", "rare loss", "only", "far states", "scale", "packed", "sorted", "split"),
    *("rows at date", "pandas", "scipy", "rejection", "float32", "integer start", "dict", "tuple"),
    *("as history", "as finite", "as matrix", "as env", "may_stop", "rights", "hidden", "terms"),
    *("gap", "tolerance", "saved", "ahead as", "hidden coin"),
)

# Ordinary envs that draw ahead, hide a cause or have a generator of their own.
ENVS = (310, 340, 620, 670, 820, 840, 850)
ENV_KINDS = (
    *("ahead as array", "ahead as popped list", "ahead as path", "ahead as generator", "at once"),
    *("in a loop", "default_rng draws", "RandomState draws", "Python draws", "module draws"),
    *("hidden lifetime", "hidden coin", "hidden limit", "lottery", "deck"),
)

# Seeds on which a release, or a commit since, was wrong, each with the words that mark its kind.
KEPT = {
    319: ("normal walk", "hazard", "packed rows;"),
    56: ("normal walk", "sorted rows;"),
    32: ("floor", "packed rows at date"),
    432: ("at date 5 only", "plain rows", "low uniform"),
    533: ("rare loss", "at date 5 only", "plain rows", "low uniform"),
    71: ("far states", "as finite"),
    19: ("integer start", "may_stop by level"),
    1950: ("normal walk", "as env", "hidden limit"),
    30353: ("rare loss", "hidden limit", "rights 4"),
    40092: ("die", "as finite", "tolerance"),
    40334: ("binomial", "as finite", "gap"),
    30440: ("rare loss", "as env", "student"),
}


def assert_sound(verdicts):
    """A correct product has some narrow misses, so those are counted against their chance."""

    def listed(test):
        return [f"seed {v.seed}: {v.description}: {v.faults}" for v in verdicts if test(v)]

    def assert_few(test, chance):
        failures = listed(test)
        assert len(failures) <= stats.binom.isf(1e-4, len(verdicts), chance), "\n".join(failures)

    grave = listed(lambda v: v.crash or v.silently_wrong or v.controller or v.far_behind)
    assert not grave, "\n".join(grave)
    assert_few(lambda v: v.side == "above", 0.025)
    assert_few(lambda v: v.side == "below", 0.025)
    assert_few(lambda v: v.behind, 0.01)


def test_a_seed_gives_one_case_and_every_tenth_is_an_env():
    cases = [case(seed) for seed in range(21)]
    assert cases == [case(seed) for seed in range(21)]
    assert [c.seed for c in cases if c.style.form == "env"] == [0, 10, 20]


def test_the_chosen_seeds_are_of_their_kinds():
    quick = " ".join(str(case(seed)) for seed in QUICK)
    assert [kind for kind in KINDS if kind not in quick] == []
    envs = " ".join(str(case(seed)) for seed in ENVS)
    assert [kind for kind in ENV_KINDS if kind not in envs] == []
    for seed, words in KEPT.items():
        assert all(word in str(case(seed)) for word in words), seed


def test_each_kind_of_env_is_common():
    envs = [str(case(seed)) for seed in range(0, 1_500, 10)]
    assert [kind for kind in ENV_KINDS if sum(kind in env for env in envs) < 6] == []


@pytest.mark.parametrize("first", range(3))  # in parts, which two cores can share
def test_a_few_of_each_kind(first):
    assert_sound([judge(case(seed)) for seed in QUICK[first::3]])


@pytest.mark.long
@pytest.mark.parametrize("seed", KEPT)
def test_a_case_that_was_once_wrong(seed):
    verdict = judge(case(seed))
    assert_sound([verdict])
    assert verdict.widths < 0.5, verdict.faults


@pytest.mark.long
def test_each_kind_of_env():
    assert_sound([judge(case(seed)) for seed in ENVS])


@pytest.mark.long
def test_a_larger_share():
    verdicts = [judge(case(seed)) for seed in range(33, 99) if seed not in KEPT]
    assert_sound(verdicts)
    # An interval could hold every optimum by being wide.
    assert np.median([v.gap_in_deviations for v in verdicts if v.upper_kind == "observed"]) < 0.005


@pytest.mark.long
def test_a_share_with_no_options():
    assert_sound([judge(case(seed), by_default=True) for seed in range(101, 110)])
