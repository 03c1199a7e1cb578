"""One request to `solve` for each seed: a model, an objective, a criterion and perhaps bounds."""

import math
from dataclasses import dataclass
from functools import partial
from random import Random

import aoilp
from evidence import age_models, classic_models
from evidence.age_models import Penalty

DISCOUNTS = (0.9, 0.95, 0.99, 0.999, 0.9999, 0.99999, 0.999999)
# A discounted sum of such costs over a million slots is still a double.
LARGEST_COST = 1e300


@dataclass(frozen=True)
class Case:
    seed: int
    kind: str
    description: str
    mdp: aoilp.MDP
    arguments: dict


def kind_of(seed: int) -> str:
    return Random(f"kind {seed}").choices(list(KINDS), [share for share, _ in KINDS.values()])[0]


def draw(seed: int) -> Case:
    """Return the case of a seed, to be solved by ``aoilp.solve(case.mdp, **case.arguments)``."""
    kind, random = kind_of(seed), Random(seed)
    recipe = KINDS[kind][1](random)
    mdp, objective, remark = _objective(random, recipe())
    criterion = (
        {"average": True} if random.random() < 0.45 else {"discount": random.choice(DISCOUNTS)}
    )
    arguments = criterion | objective | _bounds(random, mdp, *objective.values())
    model = f"{recipe.func.__name__}({_listed(recipe.keywords)}){remark}"
    return Case(seed, kind, f"{model}; {_listed(arguments)}", mdp, arguments)


def _listed(keywords: dict) -> str:
    return ", ".join(f"{name}={value!r}" for name, value in keywords.items())


def _objective(random: Random, mdp: aoilp.MDP) -> tuple[aoilp.MDP, dict, str]:
    """Mostly the model's own; otherwise that in other units, or less an income, or as a reward."""
    name, sense = ("cost", "minimize") if "cost" in mdp.metrics else ("reward", "maximize")
    if random.random() < 0.75:
        return mdp, {sense: name}, ""
    factor, shift = random.choice(
        [(1e-9, 0), (1e-3, 0), (1e6, 0), (1, -0.5), (1, -5), (-1, 0), (-1, 10)]
    )
    if abs(factor) > LARGEST_COST / max(float(abs(mdp.metrics[name]).max()), 1):
        factor = 1 / factor
    if factor < 0:
        sense = "minimize" if sense == "maximize" else "maximize"
    changed = mdp.with_metric("net", factor * mdp.metrics[name] + shift)
    return changed, {sense: "net"}, f", net = {factor:g} * {name} + {shift}"


def _bounds(random: Random, mdp: aoilp.MDP, objective: str) -> dict:
    """The limits are drawn blindly, so a few cannot be met, and `solve` has to say so."""
    metric = "effort" if "effort" in mdp.metrics else "sent"
    if "first_served" in mdp.metrics and mdp.metrics["sent"].all():
        metric = "first_served"
    tight = _rounded(
        random.uniform(0.15, 0.5) if metric == "effort" else _spread(random, 0.02, 0.5)
    )
    greatest = float(mdp.metrics[metric].max())  # a budget above it is a mistake
    least, most = float(mdp.metrics[objective].min()), float(mdp.metrics[objective].max())
    middle = min(max(0.0, least), most)
    level = _rounded(random.uniform(max(least, middle - 50), min(most, middle + 50)))
    level = min(max(level, least), most)
    shares_and_bounds = [
        (46, {}),
        (12, {"budgets": {metric: min(random.choice([0.95, 1, 2]), greatest)}}),
        (30, {"budgets": {metric: tight}}),
        (1, {"budgets": {metric: 0}}),
        (2, {"floors": {metric: tight}}),
        (4, {"budgets": {metric: tight}, "floors": {metric: tight}}),
        (3, {"budgets": {objective: level}}),
        (2, {"floors": {objective: level}}),
    ]
    shares, bounds = zip(*shares_and_bounds, strict=True)
    return random.choices(bounds, shares)[0]


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")


def _spread(random: Random, low: float, high: float) -> float:
    return math.exp(random.uniform(math.log(low), math.log(high)))


def _size(random: Random, least: int, usual: int, most: int) -> int:
    """Up to ``usual`` four times in five, and otherwise up to ``most``."""
    return round(_spread(random, *((least, usual) if random.random() < 0.8 else (usual, most))))


def _chance(random: Random, low: float = 0.1, high: float = 0.95) -> float:
    return round(random.uniform(low, high), random.choice([2, 2, 3]))


def _fine(random: Random) -> float:
    return float(f"1e{random.randint(12, 30)}")


def _penalty(random: Random, cap: int) -> Penalty:
    shape = random.choice(["linear", "square", "logarithmic", "step", "exponential"])
    if shape == "step":
        return Penalty(shape, random.randint(1, min(cap - 1, 20)))
    if shape == "exponential":
        steepest = math.floor(100 * LARGEST_COST ** (1 / cap)) / 100
        return Penalty(shape, min(random.choice([1.05, 1.2, 1.5, 2, math.e, 3, 10]), steepest))
    return Penalty(shape, random.choice([1, 1, 1, 0.5, 3]))


def _channel(random: Random, usual_cap: int, largest_cap: int) -> dict:
    cap, p = _size(random, 5, usual_cap, largest_cap), _chance(random)
    return {"penalty": _penalty(random, cap), "p": 1 if random.random() < 0.06 else p, "cap": cap}


def _priced(random: Random, usual_cap: int, largest_cap: int) -> dict:
    price = random.choice([0, 0, 0, 0.5, 3, 20, 200])
    return _channel(random, usual_cap, largest_cap) | {"price": price}


def _link(random):
    return partial(age_models.link, **_priced(random, 500, 5000))


def _hybrid_arq(random):
    retries = {"decay": _chance(random, 0.2, 0.9), "repeats": random.randint(1, 4)}
    return partial(age_models.hybrid_arq, **_priced(random, 120, 1000), **retries)


def _battery(random):
    capacity, fine = random.choice([1, 2, 3, 5, 10]), random.choice([None, None, _fine(random)])
    energy = {"harvest": _chance(random, 0.05, 0.8), "capacity": capacity, "fine": fine}
    return partial(age_models.battery, **_channel(random, 80, 3000 // (capacity + 1)), **energy)


def _fading(random):
    stays = tuple(random.choice([_chance(random, 0.5), 0.99, 0.999]) for _ in range(2))
    p_bad = random.choice([0, _chance(random, 0.01, 0.1)])
    return partial(age_models.fading, **_priced(random, 150, 2000), p_bad=p_bad, stays=stays)


def _queries(random):
    period, jitter = random.randint(2, 10), random.choice([0, _chance(random, 0.05, 0.6)])
    channel = _priced(random, 80, 3000 // period)
    return partial(age_models.queries, **channel, period=period, jitter=jitter)


def _incorrect_information(random):
    source = {"stay": _chance(random, 0.55, 0.99), "levels": random.choice([2, 3, 8, 20])}
    return partial(age_models.incorrect_information, **_priced(random, 300, 3000), **source)


def _sources(count, usual_cap, largest_cap, random):
    cap = _size(random, 5, usual_cap, largest_cap)
    penalties = tuple(_penalty(random, cap) for _ in range(count))
    p, may_idle = tuple(_chance(random, 0.3, 1) for _ in range(count)), random.random() < 0.5
    return partial(age_models.sources, penalties=penalties, p=p, cap=cap, may_idle=may_idle)


def _grid(random):
    return partial(
        classic_models.slippery_grid,
        side=_size(random, 3, 10, 20),
        slip=_chance(random, 0.02, 0.66),
        holes=random.choice([0, 0.05, 0.15]),
        goal=random.choice(["arrive", "stay", "hurry"]),
        layout=random.randrange(1000),
    )


def _errand(random):
    return partial(
        classic_models.errand,
        stages=_size(random, 3, 100, 1000),
        p=_chance(random, 0.4),
        setback=random.choice([1, 2, 5]),
        bonus=random.choice([0, 0, 20, 1000]),
        upkeep=random.choice([0, 0, 0.25]),
    )


def _river(random):
    forward, back = _chance(random, 0.25, 0.5), _chance(random, 0.02, 0.2)
    length = _size(random, 6, 200, 1000)
    if random.random() < 0.25:  # even a swimmer drifts back, and crosses once in up to 1e12 slots
        forward, back = back, forward
        length = random.randint(4, min(60, int(math.log(1e12) / math.log(back / forward))))
    return partial(classic_models.river, length=length, forward=forward, back=back)


def _gambler(random):
    goal, p = _size(random, 6, 60, 150), random.choice([0.25, 0.4, 0.49, 0.5, 0.501, 0.55, 0.7])
    return partial(classic_models.gambler, goal=goal, p=p, purse=random.randint(1, goal - 1))


def _ladders(random):
    height, climb = random.randint(3, 40), _chance(random, 0.5, 0.8)
    return partial(classic_models.ladders, height=height, p=_chance(random), climb=climb)


def _queue(random, places=None):
    return partial(
        classic_models.queue,
        places=places or _size(random, 10, 500, 3000),
        arrival=_chance(random, 0.2, 0.48),
        price=random.choice([5, 30, 90]),
        control=random.choice(["admission", "service"]),
    )


def _tandem(random):
    side, arrival = _size(random, 3, 12, 20), _chance(random, 0.1, 0.3)
    return partial(
        classic_models.tandem, side=side, arrival=arrival, price=random.choice([1, 3, 10])
    )


def _forbidden(random):
    size, layout = _size(random, 5, 60, 200), random.randrange(1000)
    return partial(classic_models.forbidden_actions, size=size, fine=_fine(random), layout=layout)


# Each kind's share of the seeds, and the function that draws its parameters.
KINDS = {
    "link": (13, _link),
    "hybrid-arq": (8, _hybrid_arq),
    "battery": (9, _battery),
    "fading": (8, _fading),
    "queries": (8, _queries),
    "incorrect": (8, _incorrect_information),
    "two-sources": (9, partial(_sources, 2, 25, 50)),
    "three-sources": (4, partial(_sources, 3, 9, 14)),
    "grid": (5, _grid),
    "errand": (4, _errand),
    "river": (5, _river),
    "gambler": (5, _gambler),
    "ladders": (2, _ladders),
    "queue": (4, _queue),
    "long-queue": (0.3, partial(_queue, places=100_000)),
    "tandem": (2, _tandem),
    "forbidden": (5.7, _forbidden),
}
