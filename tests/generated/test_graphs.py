"""Random decision graphs get true brackets, and their envs pay what the tables say."""

import numpy as np
import pytest

import stopenv
from generated.graphs import OVER, Switching, graph, judge
from generated.test_cases import assert_sound

QUICK = range(12)
KINDS = ("running rewards", "rights", "ends", "may_stop", "rare loss", "finite", "by level")
SWITCHING_KINDS = ("END", "dead ends", "closed by level", "may get stuck", "1 actions", "4 actions")
LONG = range(12, 140)


def test_the_seeds_are_of_all_kinds():
    described = " ".join(str(graph(seed)) for seed in QUICK)
    assert [kind for kind in (*KINDS, *SWITCHING_KINDS[:3]) if kind not in described] == []
    described = " ".join(str(graph(seed)) for seed in LONG)
    assert [kind for kind in SWITCHING_KINDS if kind not in described] == []


def test_a_few_graphs():
    assert_sound([judge(graph(seed)) for seed in QUICK])


@pytest.mark.long
@pytest.mark.parametrize("part", range(4))
def test_many_graphs(part):
    assert_sound([judge(graph(seed)) for seed in LONG[part::4]])


def playable(seeds):
    cases = map(graph, seeds)
    return [case for case in cases if not (isinstance(case, Switching) and case.may_get_stuck())]


class Referee:
    """Follows one episode in the tables, and checks what an env shows and pays."""

    def __init__(self, case):
        self.case, self.t, self.mode, self.discount = case, 0, case.start, 1.0

    def check(self, observation, masks):
        case, self.level = self.case, int(observation[2])
        expected = np.array(case.observation(self.t, self.mode, self.level), float)
        assert observation == pytest.approx(expected)
        self.moves = case.moves(self.t, self.mode, self.level)
        if isinstance(case, Switching) or self.t < case.horizon:
            assert masks.tolist() == list(map(bool, self.moves))

    def step(self, action, reward, ended):
        paid, self.mode = self.moves[action] or next(filter(None, self.moves))
        assert reward == pytest.approx(self.discount * paid)
        assert ended == (self.mode == OVER or self.t == self.case.horizon)
        self.t, self.discount = self.t + 1, self.discount * self.case.discounts[self.level]


@pytest.mark.parametrize("case", playable(range(40)), ids=lambda case: case.seed)
def test_the_envs_follow_the_tables(case):
    rng, env = np.random.default_rng(0), stopenv.make(case.write())
    for seed in range(10):
        observation, referee, ended = env.reset(seed=seed)[0], Referee(case), False
        while not ended:
            referee.check(observation, env.action_masks())
            action = rng.integers(env.action_space.n) * (rng.random() < 0.5)
            observation, reward, ended, _, _ = env.step(action)
            referee.step(action, reward, ended)

    envs = stopenv.make_vec(case.write(), 3)
    observations, referees = envs.reset(seed=0)[0], [Referee(case) for _ in range(3)]
    for _ in range(150):
        for referee, *shown in zip(referees, observations, envs.action_masks(), strict=True):
            referee and referee.check(*shown)
        actions = rng.integers(envs.single_action_space.n, size=3) * (rng.random(3) < 0.5)
        observations, rewards, ended, _, _ = envs.step(actions)
        for i, referee in enumerate(referees):
            if referee:
                referee.step(actions[i], rewards[i], ended[i])
            else:
                assert (rewards[i], ended[i]) == (0, False)
            referees[i] = None if ended[i] else referee or Referee(case)
