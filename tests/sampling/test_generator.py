"""The generators that users' code is handed, against numpy's, over every method overridden."""

import copy
import inspect
import math
import pickle
import warnings
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from stopenv.environments.conditioned.tapes import Order, TapeReader
from stopenv.sampling import quantiles
from stopenv.sampling.importance.generators import ProposalGenerator
from stopenv.sampling.importance.replay import _Replay
from stopenv.sampling.importance.sites import SiteListener
from stopenv.sampling.inner import InnerGenerator, Listener
from stopenv.sampling.inversion import InvertingGenerator
from stopenv.sampling.quick import QuickGenerator
from stopenv.sampling.rows import RowGenerator

try:
    from pandas import Series
except ImportError:
    Series = np.array

BATCH, LARGE = 4, 2_048
KINDS = {
    RowGenerator: lambda rng: RowGenerator(rng, 1).at(0),
    InnerGenerator: lambda rng: InnerGenerator(rng, BATCH // 2, 2),
    QuickGenerator: lambda rng: QuickGenerator(rng, False),
    Listener: lambda rng: Listener(rng, BATCH),
    ProposalGenerator: lambda rng: ProposalGenerator(rng, np.empty((BATCH, 0)), math.inf),
    SiteListener: SiteListener,
}
FAITHFUL = [kind for kind in KINDS if kind is not SiteListener]  # whose draws are wide
# A generator that weights its draws refuses to be copied.
COPYABLE = [kind for kind in KINDS if kind not in (ProposalGenerator, SiteListener)]
OVERRIDDEN = {
    name: getattr(kind, name)
    for kind in KINDS
    for name in dir(np.random.Generator)
    if name[0] != "_" and inspect.isfunction(getattr(kind, name))
}
METHODS = sorted(OVERRIDDEN.keys() - {"spawn"})

# Valid arguments. A method with none here fails its tests.
VALID = {
    "random": [()],
    "standard_normal": [()],
    "standard_exponential": [()],
    "uniform": [(-1, 3)],
    "normal": [(1, 2.0)],
    "lognormal": [(0.1, 0.5)],
    "exponential": [(2.0,)],
    "integers": [(-2, 5), (3,)],
    "choice": [([1, 4, 9],), (5,)],
    "binomial": [(7, 0.3), (1, 0.3), (200, 0.99), (10**6, 3e-6)],
    "poisson": [(2.5,), (50,)],
    "geometric": [(0.3,)],
    "laplace": [(1, 2)],
    "logistic": [(1, 2)],
    "gumbel": [(1, 2)],
    "pareto": [(6.0,)],
    "weibull": [(1.5,)],
    "gamma": [(2.0, 3.0), (0.7, 1)],
    "standard_gamma": [(2.0,)],
    "chisquare": [(3,)],
    "standard_t": [(5,)],
    "beta": [(2, 5), (0.6, 30.1)],
    "multivariate_normal": [([0, 1], [[2, 1], [1, 2]])],
}

EDGES = [0, 1, -1, 3, 201, 0.0, -0.0, 0.5, 1.0, 1.5, -0.5, 800.0, 1e-320, 1e308, -1e308, 2**24]
EDGES += [math.inf, -math.inf, math.nan, True, False, 2**63 - 1, 2**63, -(2**63) - 1, 10**400]
ODD = [None, "1", 1j, Fraction(1, 2), [], [[1], [1, 2]], np.array([1], object), np.ones((0, 1))]
TYPES = [np.float64, np.float32, np.float16, np.longdouble, np.int64, np.int8, np.uint8]
TYPES += [np.uint64, np.bool_, np.array]
CONTAINERS = [
    lambda x: [x],
    lambda x: (x,) * BATCH,
    lambda x: [1, x, 1],
    lambda x: Series([x] * BATCH, dtype=type(x)),
    lambda x: np.full((BATCH, 1), x),
    lambda x: np.full((BATCH, 3), x, order="F"),
    lambda x: np.full(BATCH, x, np.float32),
    lambda x: np.full(BATCH, x).astype(np.int8),
    lambda x: np.broadcast_to(x, LARGE),
]
GOOD_SIZES = [None, BATCH, (BATCH, 3), LARGE]
SIZES = [*GOOD_SIZES, (), [], 0, 1, 3, 13, (BATCH, 0), [BATCH, 1], (BATCH, 3, 2), (LARGE, 3)]
SIZES += [np.int8(BATCH), np.array(BATCH), np.array([BATCH, 3]), np.array([], int), range(4, 6)]
SIZES += [-1, (BATCH, -1), 4.0, (4.0,), True, (BATCH, True), "4", [[BATCH]], {BATCH}, 10**30]
SIZES += [np.array([4.0]), (BATCH, None)]
DTYPES = [np.float64, np.float32, float, "f8", np.int64, np.int8, np.uint8, int, bool, None, "no"]
FLAGS = [True, False, 1, 0, None, np.True_, "yes"]
POPULATIONS = [5, 1, 0, -1, 2**63, 2**70, np.int8(5), np.array(5), 2.0, True, "abc", None, []]
POPULATIONS += [["a", "bc", "d"], (0.5, 1, 2), range(3), [None, {}, 1], [[1], [1, 2]], {1, 2}]
POPULATIONS += [np.eye(3), np.zeros(3, "i4,f8"), np.arange(3, dtype=np.int8), Series([4, 5, 6])]
CHANCES = [None, [0.2, 0.3, 0.5], np.full(5, 0.2, np.float32), [1, 1, 1], [math.nan] * 3, 1.0]
BY_NAME = {
    "size": SIZES,
    "dtype": DTYPES,
    "out": [None, np.empty(BATCH), np.empty(BATCH, np.float32), np.empty((3, BATCH)).T, [0.0]],
    "method": ["zig", "inv", "svd", "cholesky", None],
    "endpoint": FLAGS,
    "replace": FLAGS,
    "shuffle": FLAGS,
    "axis": [0, 1, -1, 0.0, None],
    "check_valid": ["warn", "raise", "no"],
    ("choice", "a"): POPULATIONS,
    ("choice", "p"): CHANCES,
}


def disguises(value):
    """The value in each type and container that can hold it."""
    forms = []
    for form in TYPES + CONTAINERS:
        with warnings.catch_warnings(action="ignore"):
            try:
                forms.append(form(value))
            except (TypeError, ValueError, OverflowError):
                continue
    return forms


EDGE_FORMS = [form for edge in EDGES for form in disguises(edge)]


def parameters(name):
    return list(inspect.signature(OVERRIDDEN[name]).parameters)[1:]


def usual(name):
    return dict(zip(parameters(name), VALID[name][0], strict=False))


def variants(name, parameter):
    listed = BY_NAME.get((name, parameter)) or BY_NAME.get(parameter)
    return listed or [*EDGES, *ODD, *disguises(usual(name).get(parameter, 1))]


def outcome(rng, name, arguments, keywords):
    """All that a caller can tell from one call, but the values drawn."""
    arguments, keywords = copy.deepcopy((arguments, keywords))
    with warnings.catch_warnings(record=True, action="always") as caught, np.errstate(all="warn"):
        try:
            x = getattr(rng, name)(*arguments, **keywords)
        except Exception as error:
            return type(error), str(error)
    facts = [type(x), {warning.category for warning in caught}]
    if isinstance(x, np.ndarray | np.void):
        given = [a for a in (*arguments, *keywords.values()) if isinstance(a, np.ndarray)]
        facts += [x.dtype, x.shape, [np.may_share_memory(x, a) for a in given]]
        facts += [x.flags[flag] for flag in ("C_CONTIGUOUS", "WRITEABLE", "OWNDATA")]
    population = keywords.get("a", arguments[:1] and arguments[0])
    mixed = name == "choice" and isinstance(population, list) and None in population
    return facts[1:] if mixed else facts


def tape_reader(rng):
    reader = TapeReader(Order.FRONT)
    reader.load(rng.random(14).tolist())
    return reader


def agree(name, arguments, keywords):
    expected = outcome(np.random.default_rng(0), name, arguments, keywords)
    for kind, make in (KINDS | {TapeReader: tape_reader}).items():
        found = outcome(make(np.random.default_rng(0)), name, arguments, keywords)
        assert found == expected, (kind.__name__, name, arguments, keywords)


def test_every_generator_is_tested():
    """A replay's draws are not meant to be random, and no result is made of them."""
    tested = {base for kind in (*KINDS, TapeReader) for base in kind.__mro__}
    assert set(InvertingGenerator.__subclasses__()) - {_Replay} <= tested


@pytest.mark.parametrize("name", METHODS)
def test_each_argument_varied_alone_acts_as_in_numpy(name):
    for parameter in parameters(name):
        for value in variants(name, parameter):
            for size in [value] if parameter == "size" else GOOD_SIZES[:2]:
                agree(name, (), usual(name) | {"size": size, parameter: value})


@pytest.mark.parametrize("name", METHODS)
@settings(max_examples=50)
@given(data=st.data())
def test_any_call_acts_as_in_numpy(name, data):
    keywords = usual(name) | {"size": data.draw(st.sampled_from(GOOD_SIZES))}
    for parameter in data.draw(st.lists(st.sampled_from(parameters(name)), max_size=3)):
        values = st.sampled_from(variants(name, parameter))
        if parameter not in BY_NAME and name != "choice":
            values |= st.sampled_from(EDGE_FORMS) | st.floats() | st.integers(-3, 300)
        keywords[parameter] = data.draw(values)
    arguments = []
    for parameter in parameters(name)[: data.draw(st.integers(0, 5))]:
        if parameter not in keywords:
            break
        arguments.append(keywords.pop(parameter))
    agree(name, arguments, keywords)


@pytest.mark.parametrize("name", OVERRIDDEN)
def test_signatures_are_numpys(name):
    def described(method):
        return [(p.name, p.kind, p.default) for p in inspect.signature(method).parameters.values()]

    try:
        expected = described(getattr(np.random.default_rng(0), name))
    except ValueError:
        pytest.skip("this numpy has no signatures")
    for make in KINDS.values():
        assert described(getattr(make(np.random.default_rng(0)), name)) == expected


@pytest.mark.parametrize("name", METHODS)
def test_laws_are_numpys(name):
    n, source = 3_000, np.random.default_rng(1)
    rows, inner_samples = RowGenerator(source, n), InnerGenerator(source, n, 4, column_major=True)
    for arguments in VALID[name]:
        expected = getattr(source, name)(*arguments, size=20_000)
        few = n if expected.ndim == 1 else 300
        for draws in (
            np.array([getattr(rows.at(i), name)(*arguments) for i in range(few)]),
            getattr(rows.at(0), name)(*arguments, size=n),
            getattr(inner_samples, name)(*arguments, size=(4 * n, 2, 3))[-n:, 1, 2],
            getattr(QuickGenerator(source, True), name)(*arguments, size=(n, 2))[:, 1],
        ):
            assert np.all(stats.ks_2samp(draws, expected, method="asymp").pvalue > 1e-4)


@pytest.mark.parametrize("name", METHODS)
def test_a_row_gives_the_same_values_however_they_are_asked_for(name):
    rows = RowGenerator(np.random.default_rng(2), 1)
    draw = getattr(rows, name)
    for arguments in VALID[name]:
        values = []
        for size, calls in ((None, 6), ((), 6), (3, 2), ((2, 3), 1)):
            rows.at(0).bit_generator.state = np.random.PCG64(3).state
            values.append(np.ravel([draw(*arguments, size=size) for _ in range(calls)]))
        np.testing.assert_allclose(values[1:], [values[0]] * 3, rtol=1e-12, atol=1e-14)


def test_comparisons_of_single_draws_add_up():
    rows = RowGenerator(np.random.default_rng(0), 2_000)
    totals = [
        sum((rng.uniform() < 0.25) + (rng.uniform() < 0.25) for _ in range(4))
        for rng in map(rows.at, range(2_000))
    ]
    assert np.mean(totals) == pytest.approx(2, abs=4 * stats.sem(totals))


def test_shapes_that_change_build_no_tables(monkeypatch):
    monkeypatch.setattr(quantiles, "_table", None)
    for make in (KINDS[kind] for kind in FAITHFUL):
        for size in (None, BATCH):
            rng = make(np.random.default_rng(0))
            for shape in (1.37, 33):
                rng.beta(shape, 2, size), rng.gamma(shape, 1, size)
                rng.chisquare(2 * shape, size), rng.standard_t(shape, size)
    RowGenerator(np.random.default_rng(0), 1).at(0).gamma(1.37, size=LARGE)


def test_the_cache_holds_every_round_shape():
    halves = np.arange(1, 100) / 2
    single = sum(quantiles.is_round((a,)) for a in halves)
    pairs = sum(quantiles.is_round((a, b)) for a in halves for b in halves)
    assert 2 * single + pairs <= quantiles._table.cache_info().maxsize


@pytest.mark.parametrize("kind", KINDS)
def test_a_cached_table_changes_no_draw(kind):
    def draws():
        rng = KINDS[kind](np.random.default_rng(0))
        return np.hstack([rng.gamma(a, size=n) for n in (BATCH, LARGE) for a in (2, 1.37)])

    quantiles._table.cache_clear()
    np.testing.assert_array_equal(draws(), draws())


@pytest.mark.parametrize("kind", COPYABLE)
@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_draws_what_the_original_does(kind, duplicate):
    rng = KINDS[kind](np.random.default_rng(0))
    rng.random(BATCH)
    twin = duplicate(rng)
    for size in GOOD_SIZES:
        np.testing.assert_array_equal(twin.normal(size=size), rng.normal(size=size))


@pytest.mark.parametrize("kind", COPYABLE)
def test_reseeded_copies_have_futures_of_their_own(kind):
    rng = KINDS[kind](np.random.default_rng(0))
    twins = [copy.deepcopy(rng) for _ in range(2)]
    for seed, twin in enumerate(twins):
        twin.bit_generator.state = np.random.PCG64(seed).state
    assert np.all(twins[0].random(BATCH) != twins[1].random(BATCH))


@pytest.mark.parametrize("kind", KINDS)
def test_children_are_numpys(kind):
    ours, theirs = KINDS[kind](np.random.default_rng(0)).spawn(2), np.random.default_rng(0).spawn(2)
    assert [(type(x), x.random()) for x in ours] == [(type(x), x.random()) for x in theirs]


@pytest.mark.parametrize("size", [None, (), 0, BATCH, (BATCH, 2)])
def test_inherited_methods_act_as_in_numpy(size):
    agree("dirichlet", ([1, 2, 3], size), {})
    agree("multinomial", (5, [0.5, 0.5], size), {})
    agree("standard_gamma", (2.0, size), {})
    for name in ("permutation", "bytes"):
        agree(name, (size,), {})


@pytest.mark.parametrize("kind", FAITHFUL)
def test_scipy_draws_as_it_does_from_numpy(kind):
    laws = [stats.norm(1, 2), stats.expon(), stats.t(3), stats.beta(2, 5), stats.truncnorm(0, 1)]
    laws += [stats.poisson(3), stats.binom(5, 0.3), stats.randint(0, 5), stats.geom(0.3)]
    for law in [*laws, stats.multivariate_normal([0, 0])]:
        for size in ((), 1, BATCH, LARGE):
            ours = law.rvs(size, random_state=KINDS[kind](np.random.default_rng(0)))
            theirs = law.rvs(size, random_state=np.random.default_rng(0))
            assert (type(ours), np.shape(ours)) == (type(theirs), np.shape(theirs))
            assert np.asarray(ours).dtype == np.asarray(theirs).dtype
        error = np.std(theirs) * np.sqrt(2 / LARGE)
        assert np.mean(ours) == pytest.approx(np.mean(theirs), abs=4 * error)
