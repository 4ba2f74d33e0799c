"""Each writing has its law's distribution, by plain simulation and with no solver."""

import copy
import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from generated.cases import Case, case
from generated.draws import EVENTS, ROWS, SOURCES
from generated.envs import AHEAD
from generated.laws import Law, Rare
from generated.motions import Chain, Coin, Deck, Noise, Walk
from generated.oracle import Optimum
from generated.python_random import PythonRandom
from generated.streams import STREAMS, seed_shared
from generated.writings import Style

WALK = Law(4, Walk(Noise("normal")), floor=-1, hazard=0.1, salvage=-0.5, rare=Rare(0.1, -1, 1))
PUMP = Law(6, Walk(Noise("binomial", (4, 0.3)), 1, 1), floor=-1, limit=(7, 2), shape="call")
MATRIX = Chain(((0.2, 0.8, 0), (0.1, 0.3, 0.6), (0.5, 0.25, 0.25)))
CHAIN = Law(5, MATRIX, 1, True, floor=0, rare=Rare(0.2, -1, beyond=1.5), above=0.5)
COIN = Law(6, Coin((0.2, 0.7)), shape="call", cost=0.1)
DECK = Law(6, Deck(4, 3), cost=0.05)
ENDING, BURSTING = replace(WALK, terminates=True), replace(PUMP, terminates=True)
OFFERS = Law(4, Walk(Noise("exponential"), memory=0), scattered=True, rare=Rare(0.1, -1))
KEEPING = [*itertools.product(AHEAD[:3], (False, True)), ("generator", False)]
NOISES = sorted({case(seed).law.motion.noise for seed in range(100)}, key=str)
WRITTEN = [
    *((WALK, Style(rows=rows)) for rows in ROWS),
    *((WALK, Style(event=event)) for event in EVENTS),
    (WALK, Style(rows="sorted", once=2, layout="dict", dtype="float32", unit=2.0**-20)),
    (WALK, Style(layout="tuple", dtype="integer start", hidden="bonus")),
    (WALK, Style("history", unit=4)),
    (replace(PUMP, scattered=True), Style("history")),
    (PUMP, Style(dtype="int16", hidden="limit")),
    (PUMP, Style("finite")),
    (COIN, Style(hidden="coin")),
    (COIN, Style("finite", dtype="int64")),
    *((CHAIN, Style(form)) for form in ("batch", "finite", "matrix")),
    (replace(WALK, terminates=True, income=(0.1, 0.2)), Style("env", "np.random", layout="dict")),
    (replace(PUMP, terminates=True, opens=3), Style("env", "np_random", hidden="limit")),
    (COIN, Style("env", "np_random", layout="tuple", hidden="coin")),
    (DECK, Style("finite")),
    (DECK, Style("env", "np_random")),
    (DECK, Style("env", "Python", ahead="array")),
    (DECK, Style("env", "Python", ahead="popped list")),
    (ENDING, Style("env", "np_random", lifetime=True)),
    (ENDING, Style("env", "Python", ahead="path", lifetime=True, hidden="bonus")),
    (OFFERS, Style("env", "np_random", lottery=True)),
    (BURSTING, Style("env", "module", ahead="path", hidden="limit")),
    (COIN, Style("env", "RandomState", ahead="popped list", hidden="coin")),
    *((ENDING, Style("env", source)) for source in [*STREAMS][2:]),
    *(
        (law, Style("env", "np_random", ahead=ahead, looped=looped))
        for law in (ENDING, OFFERS, DECK)
        for ahead, looped in KEEPING
    ),
]


def batch_paths(writing, n):
    """The levels, flags and rewards of stopping, each of shape (dates, n)."""
    problem, rng, dates = writing.problem, np.random.default_rng(1), []
    state = problem.initial(n, rng)
    for t in range(writing.law.horizon + 1):
        state = problem.advance(t - 1, state, rng) if t else state
        dates.append(np.array([*writing.unpack(t, state)[:2], problem.reward(t, state)]))
    return np.swapaxes(dates, 0, 1)


def env_paths(writing, n):
    """The same from episodes that never stop. The rewards hold what was paid on the way."""
    env, paths = writing.problem, []
    seed_shared(1)
    for seed in range(n):
        observation, paid, done, dates = env.reset(seed=seed)[0], 0.0, False, []
        for t in range(writing.law.horizon + 1):
            dates.append([*writing.read(t, observation), paid + (0 if done else env.payoff())])
            if not done:
                observation, reward, done, _, _ = env.step(0)
                paid += reward
        paths.append(dates)
    return np.transpose(paths)


def assert_has_the_law(law, style, n):
    writing = Case(0, law, style).write()
    x, struck, rewards = (
        env_paths(writing, n // 8) if style.form == "env" else batch_paths(writing, n)
    )
    theirs, flags = law.sample(n, np.random.default_rng(2))
    for own, other in ((x[-1], theirs[-1]), (x[2] - x[1], theirs[2] - theirs[1])):
        assert stats.ks_2samp(own.round(4), other.round(4), method="asymp").pvalue > 1e-6
    assert struck[-1].mean() == pytest.approx(flags[-1].mean(), abs=3 / np.sqrt(x.shape[1]))
    # The best policy earns the optimum, which ties the writing to the oracle.
    optimum, earned, rows = Optimum(law), np.zeros(x.shape[1]), np.arange(x.shape[1])
    for t in range(law.horizon + 1):
        here, left = x[t, rows], np.ones(len(rows), int)
        if len(rows):
            gains = optimum.gains(t, here.round(2), struck[t, rows], left)
            stops = law.uses(t, here, left, gains > 0)
            earned[rows[stops]], rows = rewards[t, rows[stops]], rows[~stops]
    assert abs(earned.mean() - optimum.value) <= 5 * stats.sem(earned) + 1e-3 * law.deviation()


@pytest.mark.parametrize(("law", "style"), WRITTEN)
def test_a_writing_has_its_law(law, style):
    assert_has_the_law(law, style, 20_000)


def assert_has_the_noise(draws, noise):
    levels = noise.scipy.ppf(np.linspace(0.02, 0.98, 25), *noise.parameters)
    shares = (draws[:, None] <= levels).mean(axis=0)
    exact = noise.scipy.cdf(levels, *noise.parameters)
    assert shares == pytest.approx(exact, abs=5 * 0.5 / np.sqrt(len(draws)))


@pytest.mark.parametrize("noise", NOISES, ids=str)
@pytest.mark.parametrize("source", SOURCES)
def test_a_source_has_its_noise(source, noise):
    assert_has_the_noise(SOURCES[source](noise, np.random.default_rng(0), 20_000), noise)


@pytest.mark.parametrize("noise", NOISES, ids=str)
def test_pythons_random_has_each_noise(noise):
    seed_shared(0)
    assert_has_the_noise(noise.draw(PythonRandom(), 20_000), noise)


@pytest.mark.parametrize("event", ["low uniform", "high uniform", "binomial", "poisson"])
def test_pythons_random_has_each_event_of_an_env(event):
    seed_shared(0)
    flags = EVENTS[event](0.2, PythonRandom(), 20_000)
    assert abs(flags.mean() - 0.2) < 5 * stats.sem(flags)


def env_of(law, source="np_random", **choices):
    return Case(0, law, Style("env", source, **choices)).write().problem


def rest_of_episode(env):
    """The levels that follow if the episode is never stopped."""
    levels, done = [], False
    while not done and env.t < env.horizon:
        observation, _, done, _, _ = env.step(0)
        levels.append(observation[1])
    return levels


@pytest.mark.parametrize("source", STREAMS)
def test_a_stream_is_replayed_by_its_seeds(source):
    def episode(seed):
        seed_shared(seed)
        (env := env_of(OFFERS, source)).reset(seed=seed)
        return rest_of_episode(env)

    assert episode(1) == episode(1) != episode(2)


@pytest.mark.parametrize(("ahead", "looped"), [(None, False), *KEEPING])
@pytest.mark.parametrize("law", [ENDING, OFFERS, DECK], ids=["walk", "offers", "deck"])
def test_steps_draw_nothing_if_reset_has_drawn_it_all(law, ahead, looped):
    (env := env_of(law, ahead=ahead, looped=looped)).reset(seed=0)
    before = env.np_random.bit_generator.state
    rest_of_episode(env)
    assert (env.np_random.bit_generator.state != before) == (ahead in (None, "generator"))


def test_a_generator_expression_cannot_be_copied():
    (env := env_of(OFFERS, ahead="generator")).reset(seed=0)
    with pytest.raises(TypeError, match="generator"):
        copy.deepcopy(env)


def test_a_lifetime_is_the_length_of_its_episode():
    env = env_of(replace(ENDING, horizon=8, floor=-100, hazard=0.3), lifetime=True)
    for seed in range(30):
        env.reset(seed=seed)
        assert len(rest_of_episode(env)) == min(env.lifetime, 8)


@pytest.mark.parametrize(("ahead", "looped"), [(None, False), *KEEPING])
def test_a_deck_deals_each_card_once(ahead, looped):
    env = env_of(replace(DECK, horizon=7), ahead=ahead, looped=looped)
    for seed in range(10):
        env.reset(seed=seed)
        assert sorted(np.diff([0, *rest_of_episode(env)])) == sorted(DECK.motion.cards)


def test_a_lottery_pays_two_amounts_around_the_reward():
    law = replace(DECK, scale=100, offset=7)
    env, paid = env_of(law, lottery=True), []
    for seed in range(2_000):
        env.reset(seed=seed)
        paid.append(env.step(1)[1])
    assert len(set(paid)) == 2
    assert abs(np.mean(paid) - law.reward(0, 0, False)) < 4 * stats.sem(paid)


@pytest.mark.long
@pytest.mark.parametrize("seed", [*range(100), *range(100, 700, 10)])
def test_a_generated_writing_has_its_law(seed):
    law, style = case(seed).law, case(seed).style
    # Plain simulation can only test an event that is common, and a path needs only one stop.
    rare = law.rare and replace(law.rare, chance=0.2, size=np.sign(law.rare.size))
    assert_has_the_law(replace(law, rare=rare, cliff=None, rights=None), style, 16_000)
