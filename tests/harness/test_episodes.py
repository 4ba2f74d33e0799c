"""Plain episodes beside the paths, where inner samples cannot remove the noise."""

import random

import numpy as np
import pytest

import stopenv
from helpers import assert_near
from hidden_causes import Inspection, Tiger, buying_above, value_of_buying_above
from stopenv.core.budget.deadline import Deadline
from stopenv.harness.experiment import Experiment
from stopenv.harness.pooling import Pooled
from stopenv.policies.function_agent import FunctionAgent
from stopenv.policies.runner import AgentRunner
from stopenv.runtime.seeds import Seed
from stopenv.runtime.workers import Workers

LEVELS = {"keen": 0.0, "wary": 1.0}
TRUTHS = {name: value_of_buying_above(level) for name, level in LEVELS.items()}


def buyers():
    return {name: buying_above(level) for name, level in LEVELS.items()}


@pytest.fixture(autouse=True)
def short_runs(low_effort_in):
    low_effort_in(1.5)


def evaluators(env):
    """Gives a function from a seed to an evaluator. They all share one martingale."""
    experiment = Experiment(env, 0, "low", None, Workers())
    agents = {name: AgentRunner(FunctionAgent(rule)) for name, rule in buyers().items()}
    for runner in agents.values():
        experiment.prepare(runner)

    def evaluator(seed):
        experiment.seed = Seed(seed)
        return experiment.evaluator(agents)

    return evaluator


class Foreseen(Inspection):
    """The same lots, with all their readings drawn at `reset`, out of the reach of redraws."""

    def reset(self):
        super().reset()
        mean = -1 if self.is_rotten else 1
        own = random.Random(random.getrandbits(32))
        self.readings = [own.gauss(mean, 1) for _ in range(self.horizon + 2)]
        return self.readings[0]

    def _reading(self):
        return self.readings[self.t] if self.t else 0.0


@pytest.mark.parametrize(("env", "kind"), [(Inspection, "informed"), (Foreseen, "hindsight")])
def test_pooled_figures_are_true_and_agree_with_each_other(env, kind):
    result = stopenv.compare(env, buyers(), effort="low", jobs=1)
    run, keen, wary = result.run, result["keen"], result["wary"]
    assert (result.upper_kind, run.warnings) == (kind, [])
    assert run.episodes > 2 * run.paths
    assert f"{run.episodes:,} episodes ({run.paths:,} paths" in str(result)
    for score in result.agents:
        assert_near(score.value, TRUTHS[score.name])
        assert_near(score.plain_value, TRUTHS[score.name])
        assert score.regret.mean == pytest.approx(result.upper.mean - score.value.mean)
        assert sum(score.stopping_counts) == score.to_dict()["episodes"] == run.episodes
    assert_near(keen.difference, TRUTHS["keen"] - TRUTHS["wary"])
    assert keen.difference.mean == pytest.approx(keen.value.mean - wary.value.mean)


def test_a_solve_has_a_far_smaller_error_than_on_its_paths_alone():
    pooled = stopenv.solve(Tiger, effort="low", jobs=1)
    alone = stopenv.solve(Tiger, effort="low", jobs=1, paths=4_000)
    assert alone.run.episodes == alone.run.paths == 4_000
    assert "episodes (" not in str(alone)
    on_its_paths = alone.lower.stderr * np.sqrt(4_000 / pooled.run.paths)
    assert pooled.lower.stderr < on_its_paths / 3
    assert_near(pooled.lower, alone.lower.mean, rounding=3 * alone.lower.stderr)


def test_the_cores_and_the_clock_change_nothing(use_clock):
    one = stopenv.evaluate(Inspection, buying_above(1), effort="low", jobs=1)
    use_clock(jitter=1e-6)
    two = stopenv.evaluate(Inspection, buying_above(1), effort="low", jobs=2)
    assert (one.value, one.upper, one.stopping_counts) == (
        two.value,
        two.upper,
        two.stopping_counts,
    )


def test_an_agent_that_runs_longer_gets_fewer_episodes_for_the_same_work():
    short, long = (
        stopenv.compare(Inspection, [name, buying_above(0)], effort="low", jobs=1).run
        for name in ("first", "last")
    )
    assert short.paths == long.paths < long.episodes < short.episodes / 2


def test_a_deadline_is_honoured_between_chunks_of_episodes(monkeypatch):
    evaluator = evaluators(Inspection)
    monkeypatch.setattr("stopenv.core.budget.episodes._CHUNK_SECONDS", 0.005)
    whole, cut = evaluator(1), evaluator(1)
    whole.run(400)
    monkeypatch.setattr(Deadline, "has_passed", lambda self: cut.episodes > cut.paths)
    cut.run(400, Deadline(0.0))
    assert 0 < cut.episodes - cut.paths < (whole.episodes - whole.paths) / 20


def test_plain_episodes_are_left_out_where_they_would_miss_a_rare_event():
    class Lawsuit(Inspection):
        def step(self, action):
            reading, reward, *rest = super().step(action)
            return reading, reward - 1e5 * (not action and random.random() < 1e-6), *rest

    evaluator = evaluators(Lawsuit)(1)
    evaluator.run(200)
    assert evaluator.sampling.has_rare_events
    assert evaluator.episodes == evaluator.paths == 200


def test_a_narrow_gap_stays_narrow():
    """The paths' luck is taken out of the upper bound as it is out of the value."""
    rng = np.random.default_rng(0)
    values, gaps = rng.normal(size=400), rng.exponential(0.01, 400)
    pooled = Pooled(values + gaps, {"a": values}, {"a": values}, {"a": rng.normal(size=40_000)})
    assert_near(pooled.regret("a"), 0.01)
    assert_near(pooled.upper(0.0), 0.01)
    assert pooled.regret("a").stderr < 1.1 * 0.01 / 20
    assert pooled.upper(0.0).stderr < 1.1 / 200


@pytest.mark.parametrize(("paths", "left"), [(40, 1.0), (175, 0.1), (900, 1.0)])
def test_intervals_cover_with_a_rare_loss_and_weights_from_the_sample(paths, left):
    """A control variate leaves the loss, and the share `left` of the other noise."""
    rng, runs, covered = np.random.default_rng(0), 1_000, np.zeros(4)

    def drawn(n):
        loss, noise = -20.0 * (rng.random(n) < 0.03), rng.normal(0, 3, n)
        return {"a": loss, "b": loss * (rng.random(n) < 0.5) - 0.4}, noise

    for _ in range(runs):
        (own, noise), (later, more) = drawn(paths), drawn(16 * paths)
        samples = (own, left * noise), (own, noise), (later, more)
        pooled = Pooled(
            1 + left * noise, *({name: x + add for name, x in of.items()} for of, add in samples)
        )
        figures = pooled.value("a", 0), pooled.difference("b", "a", 0), pooled.regret("a")
        truths = zip((*figures, pooled.upper(0)), (-0.6, -0.1, 1.6, 1), strict=True)
        covered += [figure.covers(truth) for figure, truth in truths]
    assert (covered / runs > 0.95 - 3 * np.sqrt(0.05 * 0.95 / runs)).all(), covered
    assert (covered / runs < 0.999).all(), covered


@pytest.mark.long
def test_intervals_cover_the_known_values_over_seeds():
    evaluator, runs, covered = evaluators(Inspection), 300, np.zeros(4)
    for seed in range(runs):
        (own := evaluator(seed)).run(100)
        keen, wary = own.scores()
        behind = min(keen, wary, key=lambda score: score.value.mean)
        lag = 2 * TRUTHS[behind.name] - sum(TRUTHS.values())
        assert own.episodes > 5 * own.paths
        covered += [
            keen.value.covers(TRUTHS["keen"]),
            wary.value.covers(TRUTHS["wary"]),
            wary.plain_value.covers(TRUTHS["wary"]),
            behind.difference.covers(lag),
        ]
    assert (covered / runs > 0.95 - 2.5 * np.sqrt(0.05 * 0.95 / runs)).all(), covered
