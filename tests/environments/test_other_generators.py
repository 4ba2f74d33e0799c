"""Envs that draw from torch, or from numpy's old generator, get what they would get alone."""
# ruff: noqa: NPY002

import itertools
import random
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch as th
from scipy import stats
from torch import rand

import ordinary_envs
import stopenv
from helpers import assert_brackets, uniform_offers
from stopenv.environments.ordinary import stand_ins
from stopenv.runtime import serialisation, states
from stopenv.sampling.rows import RowGenerator


class Aliased(ordinary_envs.Offers):
    def draw(self):
        return th.rand(1).item()


class Imported(ordinary_envs.Offers):
    def draw(self):
        return rand(1).item()


class Held(ordinary_envs.Offers):
    def __init__(self):
        self.generator = th.Generator().manual_seed(1)

    def draw(self):
        return rand(1, generator=self.generator).item()


class Reseeded(Held):
    def prepare(self, seed):
        if seed is not None:
            self.generator.manual_seed(seed)


class Reversed(ordinary_envs.Offers):
    def draw(self):
        return np.random.uniform(1, 0)


def streams(env):
    own = getattr(env, "generator", th.default_generator)
    return th.get_rng_state().tolist(), own.get_state().tolist()


@pytest.mark.parametrize("kind", [pytest.param(Imported, marks=pytest.mark.long), Held])
def test_torchs_generators_are_seeded_and_put_back(kind):
    env, futures = kind(), []
    for _ in range(2):
        th.rand(1), env.draw()
        before = streams(env)
        problem, rng = stopenv.make(env).problem, np.random.default_rng(0)
        copies = states.tile(problem.initial(1, rng), 200)
        futures.append(problem.advance(0, copies, rng))
        assert problem.upper_kind == "observed"
        assert streams(env) == before
    offers = [future.seen[:, 0] for future in futures]
    assert np.array_equal(*offers)
    assert stats.kstest(offers[0], "uniform").pvalue > 1e-4


def test_a_worker_uses_its_own_global_generator_of_torch():
    assert (
        serialisation.unpacked(serialisation.packed([th.default_generator]))[0]
        is th.default_generator
    )


@pytest.mark.long
@pytest.mark.parametrize("kind", [Aliased, Reseeded, Reversed])
def test_each_gets_the_tight_bound(kind, low_effort_in):
    low_effort_in(1.0)
    solution = stopenv.solve(kind, effort="low", jobs=1)
    assert (solution.upper_kind, solution.run.warnings) == ("observed", [])
    assert_brackets(solution, uniform_offers(4))


def standing_in(draw, n):
    """What `draw` gives on each of `n` paths."""
    rows, results = RowGenerator(np.random.default_rng(0), n), []
    with stand_ins.standing_in():
        for i in range(n):
            stand_ins.draw_from(rows.at(i))
            results.append(draw())
    return results


VALUES = (0, 1, -1, -0.0, 0.3, 10.0, True, np.float32(0.5), [3, 1], [], "0.5", None)
ARGUMENTS = {
    0: "random random_sample standard_cauchy standard_exponential standard_normal",
    1: "chisquare choice dirichlet exponential geometric logseries pareto poisson power rayleigh "
    "standard_gamma standard_t weibull zipf",
    2: "beta binomial f gamma gumbel laplace logistic lognormal multinomial multivariate_normal "
    "noncentral_chisquare normal randint uniform vonmises wald",
    3: "triangular",
}


def outcome(function, arguments, size):
    try:
        result = function(*arguments, size=size)
    except Exception as error:
        return type(error)
    return type(result), np.shape(result), np.asarray(result).dtype


@pytest.mark.filterwarnings("ignore")
def test_stand_ins_take_and_refuse_the_calls_that_the_old_generator_does():
    old = np.random.RandomState(0)
    calls = [
        (name, arguments, size)
        for count, names in ARGUMENTS.items()
        for name in names.split()
        for arguments in itertools.product(VALUES, repeat=count)
        for size in (None, (), 2)
    ]
    sizeless = {"rand", "randn", "permutation", "shuffle"}
    assert {name for name, *_ in calls} | sizeless == set(stand_ins._NUMPY_NAMES)
    waiting = iter(calls)

    def call():
        name, arguments, size = next(waiting)
        return outcome(getattr(np.random, name), arguments, size)

    for (name, *given), result in zip(calls, standing_in(call, len(calls)), strict=True):
        assert result == outcome(getattr(old, name), *given), (name, given)


def test_uniform_takes_its_ends_in_either_order():
    drawn = np.array(standing_in(lambda: np.random.uniform([1, 0], [0, 2]), 500))
    assert stats.kstest(drawn[:, 0], "uniform").pvalue > 1e-4
    assert stats.kstest(drawn[:, 1] / 2, "uniform").pvalue > 1e-4


@pytest.mark.parametrize(
    ("module", "save", "restore"),
    [(np.random, "get_state", "set_state"), (random, "getstate", "setstate")],
)
def test_a_restored_state_repeats_its_draws(module, save, restore):
    def twice():
        state = getattr(module, save)()
        first = module.random()
        getattr(module, restore)(state)
        return first == module.random()

    assert all(standing_in(twice, 3))


def test_another_thread_does_not_take_a_paths_draws():
    with stand_ins.standing_in(), ThreadPoolExecutor(1) as other:
        stand_ins.draw_from(np.random.default_rng(0))
        other.submit(lambda: random.random()).result()
        assert random.random() == np.random.default_rng(0).random()
