"""An outsider's agent may look ahead: seeded, counted, within a budget, and never at the future."""

import copy
import json
import pickle

import numpy as np
import pytest

import ordinary_envs
import stopenv
import stopenv.expansion.fitted.fitting as fitting
from helpers import assert_mean, assert_near, play_by_hand, uniform_offers
from stopenv_agents import ExpansionAgent

OFFERS = stopenv.make("Offers-v0", draws=3)
# Stopping on a reward over 1/2, the mean of the last offer.
HOPEFUL = 0.75 * 0.75 + 0.25 * 0.5


class Hopeful(stopenv.Planner):
    def __init__(self, futures=256):
        self.futures = futures

    def decide(self, t, history):
        futures = history.clone_and_continue(self.futures, date=t)
        last = futures.rewards[:, -1].reshape(len(history), -1).mean(axis=1)
        return history.rewards[:, t] >= last


def scored(agent, env=OFFERS, **options):
    return stopenv.compare(env, [agent], effort="low", **{"paths": 2000} | options).agents[0]


def test_its_look_ahead_is_seeded_and_counted():
    one, other, third = (scored(Hopeful(), jobs=j, seed=s) for j, s in ((1, 0), (2, 0), (1, 1)))
    assert_near(one.value, HOPEFUL, rounding=1e-3)
    assert one.value == other.value != third.value
    # Every path looks two steps ahead at date 0, and about half of them one more at date 1.
    waited, rest = divmod(one.look_ahead_steps - 256 * 2 * 2000, 256)
    assert rest == 0
    assert waited == pytest.approx(one.stopping_counts[1] + one.stopping_counts[2], rel=0.05)


def test_it_never_reaches_the_real_future():
    class Greedy(stopenv.Planner):
        def decide(self, t, history):
            assert len(history.states) == history.rewards.shape[1] == t + 1
            with pytest.raises(stopenv.StopEnvError, match="date"):
                history.clone_and_continue(1, date=t + 1)
            one, other = (history.clone_and_continue(1, date=t).rewards for _ in "ab")
            assert (one[:, -1] != other[:, -1]).all()
            same = (history.clone_and_continue(1, date=t, seed=0).rewards for _ in "ab")
            future = next(same)
            np.testing.assert_array_equal(future, next(same))
            history.states[t][:] = 9  # must not reach the harness
            return future[:, t:].argmax(axis=1) == 0

    value = scored(Greedy()).plain_value
    assert 0.6 < value.mean < uniform_offers(3) + 3 * value.stderr < 0.74


def test_a_run_over_the_budget_is_refused_before_it_starts():
    class Watched(Hopeful):
        rows = 0

        def decide(self, t, history):
            Watched.rows += len(history)
            return super().decide(t, history)

    frugal, declaring = Watched(), Watched()
    frugal.budget, declaring.steps_per_episode = 100_000, lambda: 10**12
    for agent in (Watched(10**9), frugal, declaring):
        with pytest.raises(stopenv.StopEnvError, match="budget is"):
            scored(agent)
    assert Watched.rows < 50
    with pytest.raises(stopenv.StopEnvError, match="budget is"):
        OFFERS.reset(seed=0), Hopeful(10**12).fit(OFFERS).act(OFFERS)


def test_one_that_learns_nothing_acts_at_once_and_repeats():
    def actions():
        return [Hopeful(1).act(OFFERS) for seed in range(40) if OFFERS.reset(seed=seed)]

    assert actions() == actions()
    assert 10 < sum(actions()) < 30


def test_branches_of_branches_count_too():
    class Deep(stopenv.Planner):
        def decide(self, t, history):
            history.clone_and_continue(3, date=t).clone_and_continue(5, date=t + 1)
            return np.ones(len(history), bool)

    assert scored(Deep(), paths=100).look_ahead_steps == 100 * (3 * 2 + 3 * 5)


def test_many_futures_are_held_a_batch_at_a_time(monkeypatch):
    monkeypatch.setattr("stopenv.runtime.limits.HELD_ENTRIES", 9_000_000)
    assert_near(scored(Hopeful(30_000), paths=1000).value, HOPEFUL)


class Counting(stopenv.Planner):
    """Stops on the second offer over 1/2."""

    def decide(self, t, history):
        history.kept["seen"] = history.kept.get("seen", 0) + (history.rewards[:, t] > 0.5)
        return history.kept["seen"] == 2


def test_what_it_keeps_follows_its_episode_everywhere():
    env = stopenv.make("Offers-v0", draws=5)
    agent = Counting().fit(env)
    assert scored(agent, env).stopping_counts[1] == pytest.approx(500, abs=70)
    controller = agent.controller()
    for seed in range(20):
        observation, high = env.reset(seed=seed)[0], 0
        controller.reset()
        while high < 2 and observation[0] < 4:
            high += observation[1] > 0.5
            actions = {agent.act(env), agent.predict(observation)[0], controller.act(observation)}
            assert actions == {high == 2}
            observation = env.step(0)[0]
    assert pickle.loads(pickle.dumps(agent)).predict([0, 1, 1])[0] == 0


def test_its_controller_plays_an_ordinary_env(low_effort_in):
    low_effort_in(1.0)
    env, agent = ordinary_envs.Offers(), Hopeful(8)
    score = scored(agent, env, paths=400)
    assert score.real_value
    assert_mean(play_by_hand(env, agent.controller(), 600), score.value.mean, errors=4.5)
    other = ordinary_envs.Offers()
    assert_mean(play_by_hand(other, agent.controller(other), 600), score.value.mean, errors=4.5)
    with pytest.raises(stopenv.StopEnvError, match="not the one"):
        play_by_hand(other, agent.controller(), 50)


@pytest.mark.long
def test_it_runs_in_a_suite(cli, tmp_path):
    (tmp_path / "own.py").write_text(
        "import stopenv\nclass Own(stopenv.Planner):\n    def decide(self, t, history):\n"
        "        later = history.clone_and_continue(1, date=t).rewards[:, -1]\n"
        "        return later < history.rewards[:, t]"
    )
    (tmp_path / "suite.toml").write_text(
        'agents = ["own.py:Own"]\nseeds = 1\neffort = "low"\n'
        '[[problems]]\nenv = "Offers-v0"\nparams = { draws = 2 }'
    )
    result = cli("benchmark", tmp_path / "suite.toml", "--out", tmp_path, "--json", "--jobs", 1)
    seed = json.loads(result.stdout)["problems"][0]["agents"][0]["seeds"][0]
    assert_near(stopenv.Estimate(**seed["value"]), 1 / 3 + 1 / 4)
    assert seed["look_ahead_steps"] > 0


def test_the_method_setting_still_picks_the_policy():
    class Own(ExpansionAgent):
        pass

    nested = [ExpansionAgent(method="nested", inner=4), Own(method="nested", inner=4)]
    fitted = stopenv.make_agent("expansion-nested", method="fitted")
    assert all(isinstance(a, stopenv.Planner) and isinstance(a, ExpansionAgent) for a in nested)
    assert not isinstance(fitted, stopenv.Planner)
    result = stopenv.compare(OFFERS, [*nested, fitted], effort="low", paths=200)
    assert [score.name for score in result.agents] == ["expansion", "Own", "expansion-nested"]

    class Deep(ExpansionAgent):
        def __init__(self):
            super().__init__(method="nested", inner=4)

    changed = ExpansionAgent(method="nested")
    changed.method = "fitted"
    assert isinstance(copy.copy(Deep()), stopenv.Planner)
    assert type(changed) is ExpansionAgent
    assert copy.deepcopy(nested[0]).predict([0, 1, 1])[0] == 1


def test_compare_fits_the_expansion_once(monkeypatch):
    passes, real = [], fitting.backward_pass
    monkeypatch.setattr(fitting, "backward_pass", lambda *given: passes.append(1) or real(*given))
    scored("expansion")
    assert len(passes) == 1
    assert isinstance(stopenv.solve(OFFERS, effort="low").agent, ExpansionAgent)
    scored(ExpansionAgent(hinges=1))
    assert len(passes) == 4
