"""From a seed to a case: a law, a way of writing it, and the options of `solve`."""

import itertools
import zlib
from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from generated.draws import EVENTS, SOURCES
from generated.envs import AHEAD, Env
from generated.laws import Cliff, Law, Rare, Rights
from generated.motions import Chain, Coin, Deck, Noise, Walk
from generated.oracle import Induction
from generated.writings import Batch, Finite, History, Matrix, Style

FORMS = {"batch": Batch, "finite": Finite, "matrix": Matrix, "history": History, "env": Env}
_NORMAL = Noise("normal")


@dataclass(frozen=True)
class Case:
    seed: int
    law: Law
    style: Style
    terms: int | None = None
    goal: str | None = None  # "gap" or "tolerance"
    precision: float = 0.0  # that the goal asks for, as a share of the rewards' deviation
    saved: bool = False

    def write(self):
        return FORMS[self.style.form](self.law, self.style)

    def __str__(self):
        law, style = self.law, self.style
        drawn = style.form in ("batch", "history")
        parts = [
            f"{law.motion}, horizon {law.horizon}, {law.shape}",
            law.scattered and "random start",
            "limit" if law.limit else "hazard" if law.hazard else law.floor is not None and "floor",
            law.rare or law.cliff,
            any(law.income) and "running rewards",
            law.scale != 1 and f"scale {law.scale:.0e}",
            law.offset and f"offset {law.offset:.0e}",
            f"as {style.form}",
            drawn and f"{style.rows} rows" + f" at date {style.once}" * (style.once is not None),
            (drawn or style.form == "env") and f"{style.source} draws",
            (drawn or style.form == "env") and law.rare and f"event by {style.event}",
            style.form not in ("matrix", "history") and f"{style.dtype} {style.layout}",
            style.unit != 1 and f"unit {style.unit:.0e}",
            style.ahead and f"ahead as {style.ahead}",
            style.ahead not in (None, "generator") and ("in a loop" if style.looped else "at once"),
            style.hidden and f"hidden {style.hidden}",
            style.lifetime and "hidden lifetime",
            style.lottery and "lottery",
            law.opens and f"may_stop from date {law.opens}",
            law.above is not None and "may_stop by level",
            law.rights,
            self.terms and f"terms {self.terms}",
            self.goal,
            self.saved and "saved",
        ]
        return "; ".join(str(part) for part in parts if part)


class Choices:
    """Each named choice has a stream of its own, so a new one leaves the others as they were."""

    def __init__(self, seed):
        self.seed = seed

    def rng(self, name):
        return np.random.default_rng([self.seed, zlib.crc32(name.encode())])

    def of(self, name, options):
        """One of the `options`. A dict gives their weights."""
        weights = np.array([*options.values()] if isinstance(options, dict) else [1] * len(options))
        return [*options][self.rng(name).choice(len(options), p=weights / weights.sum())]

    def between(self, name, low, high):
        return float(self.rng(name).uniform(low, high))

    def chance(self, name, p):
        return self.between(name, 0, 1) < p


def is_env_seed(seed):
    return seed % 10 == 0


def case(seed):
    pick, is_env = Choices(seed), is_env_seed(seed)
    law = _motion(pick, is_env)
    law = _payoff(pick, _ending(pick, law, is_env), is_env)
    law = _rare_event(pick, law)
    style = _env_style(pick, law) if is_env else _style(pick, law)
    law = replace(law, stride=None) if style.hidden == "limit" else law
    law = _units(pick, _constraints(pick, law, style))
    can_expand = not (law.rights or style.hidden or is_env)
    terms = pick.of("terms", {None: 86, 1: 4, 2: 10} if can_expand else {None: 9, 1: 1})
    goal = pick.of("goal", {None: 8, "gap": 1, "tolerance": 1})
    precision = pick.between("precision", 0.02, 0.05) / (1 if is_env or style.hidden else 5)
    return Case(seed, law, style, terms, goal, precision, pick.chance("saved", 0.3))


def _motion(pick, is_env):
    weights = {"offers": 20, "walk": 28, "heavy": 6, "lattice": 16, "chain": 12, "coin": 6}
    family = pick.of("family", weights | {"balloon": 50 if is_env else 12})
    if is_env:
        family = pick.of("env family", {None: 76, "coin": 12, "deck": 12}) or family
    horizon, scattered = pick.of("horizon", range(3, 17)), pick.chance("scattered", 0.3)
    finite = [Noise("binomial", (1, 0.5)), Noise("binomial", (4, 0.3)), Noise("die", (0, 4))]
    counts = [*finite, Noise("poisson", (1.5,)), Noise("geometric", (0.6,))]
    if family == "offers":
        heavy = [Noise("student", (3,)), Noise("pareto", (3.5,)), Noise("lognormal", (1,))]
        light = [Noise("uniform"), Noise("uniform"), _NORMAL, Noise("exponential")]
        noise = pick.of("noise", [*heavy, *light, *counts[1:4]])
        return Law(horizon, Walk(noise, memory=0), scattered=pick.chance("scattered", 0.8))
    if family in ("walk", "heavy"):
        noise = _NORMAL if family == "walk" else Noise("student", (pick.of("freedom", (4, 5)),))
        motion = Walk(noise, pick.of("memory", (1, 1, 0.9, 0.6)), pick.of("drift", (0, 0.1, -0.1)))
        return Law(horizon if family == "walk" else 2 + horizon // 2, motion, 0, scattered)
    if family == "lattice":
        noise = pick.of("noise", counts)
        return Law(horizon, Walk(noise, 1, -1, 2 if noise == finite[0] else 1), 0, scattered)
    if family == "chain":
        k, rng = pick.of("levels", range(3, 10)), pick.rng("matrix")
        matrix = rng.dirichlet(np.ones(k), k) * (rng.random((k, k)) < 0.6)
        matrix += 0.1 * np.roll(np.eye(k), 1, axis=1)  # so that every level can be reached
        rows = tuple(map(tuple, matrix / matrix.sum(axis=1, keepdims=True)))
        return Law(horizon, Chain(rows), k // 2, scattered)
    if family == "coin":
        return Law(horizon, Coin(pick.of("biases", [(0.3, 0.7), (0.4, 0.8), (0.2, 0.55)])))
    if family == "deck":
        cards = horizon + pick.of("undealt", (0, 0, 1, 4))
        highs = cards // 2 + pick.of("spare highs", (0, 0, 1))
        return Law(horizon, Deck(highs, cards - highs))
    # The horizon lies well past the limit, so that few episodes reach the last dates.
    pumps = [Walk(_NORMAL, 1, 1, 0.4), Walk(Noise("lognormal", (0.3,))), Walk(finite[1], 1, 1)]
    motion, life = pick.of("pump", pumps[:1] + pumps), pick.of("life", range(7, 13))
    mean = life * (2.2 if motion.discrete else 1)
    limit = mean, mean * pick.of("limit", (0.1, 0.1, 0.2))
    horizon, shape = life + pick.of("slack", range(4, 15)), pick.of("size", {"line": 4, "call": 1})
    law = Law(horizon, motion, floor=-2, limit=limit, shape=shape, salvage=0)
    # A step that may go back has a hazard in the new level alone, which is smooth for the oracle.
    return replace(law, stride=1) if motion.noise == _NORMAL else law


def _level(law, share):
    """A level that about this share of the running states is under, and that none is on."""
    x = law.sample(500, np.random.default_rng(0))[0][1:]
    level = float(np.quantile(x[law.running(x)], share, method="lower"))
    return level - 0.5 if law.motion.discrete else round(64 * level) / 64


def _ending(pick, law, is_env):
    ending = pick.of("ending", {None: 55, "floor": 30, "hazard": 15})
    if law.limit:
        return replace(law, terminates=is_env)
    if ending is None:
        return law
    floor = _level(law, pick.between("floor", 0.1, 0.35) if ending == "floor" else 0.02)
    floor = 0 if isinstance(law.motion, Chain) else np.ceil(floor) if law.motion.discrete else floor
    is_offers = isinstance(law.motion, Walk) and not law.motion.memory
    if is_offers:
        floor = min(floor, _level(law, 0.6) - 0.5) if law.motion.discrete else floor
        law = replace(law, start=int(np.floor(floor)) + 1)
    floor = float(floor if floor < law.start else law.start - 1)
    hazard = pick.between("hazard", 0.1, 0.4) * (ending == "hazard")
    scattered = law.scattered and not is_env  # `reset` cannot end an episode
    ended = replace(law, floor=floor, hazard=hazard, terminates=is_env, scattered=scattered)
    # A chain may lead straight to its floor, which would leave nothing to decide.
    if ended.running(ended.sample(500, np.random.default_rng(0))[0][1]).mean() < 0.05:
        return law
    return replace(ended, salvage=pick.of("salvage", (None, 0)))


def _payoff(pick, law, is_env):
    if not law.limit:
        shapes = {"line": 2, "call": 4, "put": 2, "digital": 0.5}
        if not law.motion.noise.heavy:  # the rewards keep a finite variance
            shapes |= {"square": 1, "wave": 1}
        if law.motion.noise == _NORMAL:
            shapes |= {"growth": 1}
        strike = _level(law, pick.between("strike", 0.3, 0.7))
        law = replace(law, shape=pick.of("shape", shapes), strike=strike)
        law = law if law.deviation() > 0.02 else replace(law, shape="line")
        law = replace(law, discount=pick.of("discount", (1, 0.99, 0.95, 0.9)))
    size = law.deviation()
    law = replace(law, cost=size * pick.of("cost", (0, 0, 0, 0.02)))
    if is_env and pick.chance("income", 0.4):
        law = replace(law, income=(-0.03 * size, pick.of("rent", (0, 0.01)) * size))
    return law


def _rare_event(pick, law):
    can_fall = law.motion.noise == _NORMAL and law.floor is None and law.motion.memory
    weights = {None: 64, "every": 10, "once": 16, "far": 10, "cliff": 20 * bool(can_fall)}
    kind, chance = pick.of("rare", weights), 10.0 ** -pick.of("rarity", range(3, 8))
    # Its mean effect is a fair share of the usual rewards, so that missing it misses the optimum.
    size = (
        pick.of("sign", (-1, -1, 1)) * pick.between("effect", 0.1, 0.5) * law.deviation() / chance
    )
    if kind == "cliff":
        last = law.sample(2_000, np.random.default_rng(0))[0][-1]
        level = last.mean() + np.sign(size) * stats.norm.isf(chance) * last.std()
        return replace(law, cliff=Cliff(float(level), size))
    if kind == "far":
        return _far_event(law, Rare(chance, 5 * size))
    once = Rare(chance, size, date=pick.of("date", range(1 + law.horizon // 2)))
    return replace(
        law, rare={"once": once, "every": Rare(chance, 2 * size / law.horizon)}.get(kind)
    )


def _far_event(law, rare):
    """The event lies as far out as it can and still matter, since a policy may never go there."""
    usual, enough = Induction(law).value, 0.01 * law.deviation()
    for share, side in itertools.product((0.002, 0.01, 0.05, 0.2), (1, -1)):
        level = _level(law, 1 - share if side > 0 else share) + law.motion.discrete * (side < 0)
        far = replace(law, rare=replace(rare, beyond=level, side=side))
        if abs(Induction(far).value - usual) > enough:
            break
    return far


def _hidden(pick, law, is_env):
    can_hide = law.limit and (is_env or not law.stride)  # only an env handles a step that goes back
    cause = "limit" if can_hide else "coin" if isinstance(law.motion, Coin) else None
    if cause and pick.chance("hidden", 0.6 if is_env else 0.4):
        return cause
    return "bonus" if pick.chance("bonus", 0.05) else None


def _unit(pick):
    return 2.0 ** pick.of("unit", range(-20, 21)) if pick.chance("has unit", 0.25) else 1


def _env_style(pick, law):
    layout = pick.of("layout", ("array", "array", "dict", "tuple"))
    usual = pick.of("source", ("np_random", "np_random", "np.random"))
    others = {None: 6, "default_rng": 1, "RandomState": 1, "Python": 1, "module": 1}
    on_demand = 1 if isinstance(law.motion, Deck) else 8  # most decks are shuffled at the start
    ahead = pick.of("stock", {None: on_demand} | dict.fromkeys(AHEAD, 2) | {"generator": 1})
    return Style(
        form="env",
        source=pick.of("further source", others) or usual,
        event=pick.of("event", ("low uniform", "high uniform", "binomial", "poisson")),
        layout=layout,
        dtype=pick.of("dtype", ("float32", "float64")) if layout == "array" else "float64",
        unit=_unit(pick),
        hidden=_hidden(pick, law, True),
        ahead=ahead,
        looped=ahead not in (None, "generator") and pick.chance("looped", 0.4),
        lifetime=bool(law.hazard) and pick.chance("lifetime", 0.7),
        lottery=pick.chance("prize draw", 0.15),
    )


def _style(pick, law):
    hidden, motion = _hidden(pick, law, False), law.motion
    is_matrix = isinstance(motion, Chain) and not (law.rare and law.rare.date is not None)
    forms = {"batch": 10, "history": 1, "finite": 5 * motion.finite, "matrix": 8 * is_matrix}
    form = "batch" if hidden else pick.of("form", forms)
    rows = {"plain": 4, "masked": 1, "packed": 3, "sized": 1, "split": 1, "sorted": 2, "pandas": 1}
    rows = pick.of("rows", rows)
    is_once = rows in ("packed", "sorted", "pandas") and pick.chance("once", 0.3)
    dtypes = {"float64": 4, "float32": not law.cliff, "integer start": not law.scattered}
    dtype = pick.of("dtype", dtypes | dict.fromkeys(("int16", "int64"), 2 * motion.discrete))
    return Style(
        form=form,
        source=pick.of("source", dict.fromkeys(SOURCES, 1) | {"numpy": 6}),
        event=pick.of("event", dict.fromkeys(EVENTS, 1) | {"low uniform": 3}),
        rows=rows,
        once=pick.of("reordered date", range(1, law.horizon)) if is_once else None,
        layout=pick.of("layout", ("array", "array", "dict", "tuple")),
        dtype=dtype if form in ("batch", "finite") else "float64",
        unit=_unit(pick) if dtype.startswith("float") and form != "matrix" else 1,
        hidden=hidden,
    )


def _constraints(pick, law, style):
    # A loss at a far level matters most to someone who cannot stop on the way there.
    kinds = {None: 75, "date": 10, "level": 15, "horizon": 100 * bool(law.cliff)}
    kinds["level"] *= 3 if style.dtype == "integer start" else 1  # where a cast would change it
    kind = None if style.form == "history" else pick.of("may_stop", kinds)
    opens = {"date": pick.of("opens", range(1, 1 + law.horizon // 2)), "horizon": law.horizon}
    above = _level(law, pick.between("above", 0.3, 0.9)) if kind == "level" else None
    law = replace(law, opens=opens.get(kind, 0), above=above)
    # With rights an env would pay its running rewards again at each use, which is another law.
    is_barred = style.form == "env" and (law.restricts or law.terminates or any(law.income))
    if is_barred or not pick.chance("rights", 0.18):
        return law
    count, refraction = pick.of("count", (1, 2, 2, 3, 4)), pick.of("refraction", (1, 1, 2, 3))
    fit = 0 if kind == "level" else min(count, 1 + (law.horizon - law.opens) // refraction)
    return replace(law, rights=Rights(count, refraction, pick.of("at_least", (0, *range(fit + 1)))))


def _units(pick, law):
    scale = 10.0 ** pick.of("scale", range(-6, 7)) if pick.chance("has scale", 0.4) else 1.0
    offset = 10.0 ** pick.of("offset", range(6)) * pick.chance("has offset", 0.3)
    may_lapse = law.terms.at_least < law.terms.count  # then a negative offset leaves no problem
    sign = 1 if may_lapse else pick.of("offset sign", (1, -1))
    return replace(law, scale=scale, offset=sign * offset * scale)
