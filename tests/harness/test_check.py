import json

import numpy as np
import pytest

import ordinary_envs
import stopenv
import user_problems
from helpers import problem
from stopenv.environments.ordinary.adapting import adapt
from stopenv.runtime.seeds import Seed

BUFFER = np.zeros((100_000, 1))
PRIVATE = np.random.default_rng(0)


def spoil(t, x):
    x -= 1
    return x[:, 0]


def reuse(t, x, rng):
    BUFFER[: len(x)] = rng.random(x.shape)
    return BUFFER[: len(x)]


def centred(t, x, rng):
    z = rng.normal(size=x.shape)
    return x + z - z.mean()


def listing_another_law():
    chain = stopenv.MarkovChain([[0.5, 0.5], [0.5, 0.5]], [0, 1], 3)
    chain.advance = lambda t, x, rng: (rng.random(len(x)) < 0.8).astype(int)
    return chain


BROKEN = {
    "reward shape": (problem(lambda t, x: x), "one number per path"),
    "state shape": (problem(advance=lambda t, x, rng: rng.random(3)), "first axis is the path"),
    "no return": (problem(advance=lambda t, x, rng: None), "NoneType"),
    "growing state": (problem(advance=lambda t, x, rng: np.hstack([x, x])), "same at every date"),
    "late NaN": (problem(lambda t, x: x[:, 0] * (np.nan if t == 3 else 1)), "NaN at date 3"),
    "private generator": (problem(advance=lambda t, x, rng: PRIVATE.random(x.shape)), "bypasses"),
    "random reward": (problem(lambda t, x: PRIVATE.random(len(x))), "bypasses"),
    "reward in place": (problem(spoil), "in place"),
    "shared buffer": (problem(advance=reuse), "in place"),
    "shared draw": (problem(advance=lambda t, x, rng: x + rng.normal()), "share a draw"),
    "shared factor": (
        problem(advance=lambda t, x, rng: x + 0.5 * rng.normal() + rng.normal(size=x.shape)),
        "share a draw",
    ),
    "centred draws": (problem(advance=centred), "depend on each other"),
    "batch reward": (problem(lambda t, x: x[:, 0] / x.max()), "depend on each other"),
    "mean field": (
        problem(advance=lambda t, x, rng: 9 * x.mean() + rng.random(x.shape)),
        "depend on each other",
    ),
    "fixed seed": (
        problem(advance=lambda t, x, rng: np.random.default_rng(t).random(x.shape)),
        "replay the real future",
    ),
    "future in the state": (
        problem(lambda t, x: x[:, t], lambda t, x, rng: x, lambda n, rng: rng.random((n, 4))),
        "replay the real future",
    ),
    "one bad date": (
        problem(
            advance=lambda t, x, rng: x + rng.normal(size=None if t == 1 else x.shape), horizon=12
        ),
        "share a draw",
    ),
    "other law": (listing_another_law(), "law of inner samples differs"),
}


@pytest.mark.parametrize("name", BROKEN)
def test_each_fault_is_caught_before_any_work(name):
    broken, words = BROKEN[name]
    result = stopenv.check(broken)
    assert not result.ok
    assert words in str(result)
    with pytest.raises(AssertionError, match=words):
        stopenv.assert_conforms(broken)
    for run in (stopenv.solve, lambda env: stopenv.compare(env, ["last"])):
        with pytest.raises(stopenv.StopEnvError, match=words):
            run(broken)


def test_a_law_that_depends_on_the_batch():
    sized = problem(advance=lambda t, x, rng: rng.normal(size=x.shape) * (1 + 2 / len(x)))
    assert "size of the batch" in str(stopenv.check(sized))


def in_place(t, x, rng):
    x += rng.normal(size=x.shape)
    return x


def rare_jumps(t, x, rng):
    jumps = rng.random(len(x)) < 0.01
    x[jumps] += rng.standard_cauchy((jumps.sum(), 1))
    return x


@pytest.mark.long
@pytest.mark.parametrize(
    "correct",
    [
        problem(advance=in_place, horizon=1),
        problem(advance=rare_jumps, horizon=1),
        problem(advance=lambda t, x, rng: np.sin(3 * x), horizon=2),
        problem(advance=lambda t, x, rng: np.sin(x), initial=lambda n, rng: rng.random((n, 3))),
        type("ShortBurglar", (user_problems.Burglar,), {"horizon": 3})(),
    ],
)
def test_correct_problems_pass_on_a_hundred_seeds(correct):
    assert sum(stopenv.check(correct, seed=seed).ok for seed in range(100)) >= 99


def test_a_correct_ordinary_env_passes_on_other_seeds():
    kinds = {adapt(ordinary_envs.Dice(), None, None, Seed(seed)).upper_kind for seed in range(10)}
    assert kinds == {"observed"}


def test_the_command(cli, tmp_path):
    assert json.loads(cli("check", "Offers-v0", "--json").stdout) == {"ok": True, "problems": []}
    assert cli("check", "Offer-v0").returncode == 2
    (tmp_path / "own.py").write_text(
        "from helpers import problem\n\n\ndef reward(t, x):\n"
        "    return x[:, 7]\n\n\nown = problem(reward)\n"
    )
    for command, status in (("check", 1), ("solve", 2)):
        result = cli(command, f"{tmp_path}/own.py:own")
        assert result.returncode == status
        assert "own.py, line 5, in reward: IndexError" in result.stdout + result.stderr


class Drift(stopenv.Problem):
    horizon = 3

    def initial(self, n, rng):
        return np.zeros(n)

    def advance(self, t, state, rng):
        return state + rng.normal(size=len(state))

    def reward(self, t, state):
        return state


@pytest.mark.parametrize(
    ("member", "words"),
    [
        ({"discount": 0.9}, "`discount`, which is ignored unless it is a RunningProblem"),
        ({"can_stop": lambda self, t, state: t > 1}, "If you mean `may_stop`"),
        ({"feature": lambda self, t, seen: seen}, "If you mean `features`"),
    ],
)
def test_a_member_that_nothing_reads_is_named(member, words):
    problem = type("Slip", (Drift,), member)
    assert words in " ".join(stopenv.check(problem).notes)
    with pytest.warns(stopenv.StopEnvWarning, match=words):
        stopenv.solve(problem, effort="low", paths=50)


def test_a_member_that_the_problem_reads_itself_is_not_named():
    class Discounted(Drift):
        discount = 0.9

        @property
        def factor(self):
            return self.discount

        def reward(self, t, state):
            return self.factor**t * state

    assert not stopenv.check(Discounted).notes


@pytest.mark.parametrize("payoff", [lambda x: max(x, 0), lambda x: float(x)])
def test_code_for_one_number_is_told_to_use_arrays(payoff):
    problem = type("Scalar", (Drift,), {"reward": lambda self, t, state: payoff(state)})
    with pytest.raises((TypeError, ValueError), match=r"use np\.maximum"):
        stopenv.solve(problem, effort="low")
    assert "use np.maximum" in str(stopenv.check(problem))
