"""Judge what aoilp says of caps, on seeded models: python examples/evidence/caps.py

The uncapped value is the certified optimum at a far higher cap, with the caps fixed in the rules.
A case counts only if a cap a quarter lower gives the same. Each model is then solved with drawn
caps, grown from them, and solved with none.
"""

import argparse
import math
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from random import Random

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

import aoilp
from evidence import uncapped_models as models

DESIGNS = (
    (45, models.link),
    (15, models.harvester),
    (12, models.frames),
    (12, models.belief),
    (11, partial(models.sources, 2, 110, 0.45)),
    (5, partial(models.sources, 3, 48, 0.8)),
)
MUST_WARN, NEED_NOT_WARN, SETTLED, KNOWN = 1e-3, 1e-9, 1e-5, 1e-10
FAULTS = ("silent error", "wrong name", "uncapped: silent error", "grown: silent error")


def draw(seed: int) -> tuple[models.Design, dict, tuple]:
    """Return a design, the arguments of `solve`, and a cap for each age."""
    random = Random(f"caps {seed}")
    design = random.choices([d for _, d in DESIGNS], [share for share, _ in DESIGNS])[0](random)
    problem = {"average": True} if random.random() < 0.75 else {"discount": 0.95}
    if (lot := random.random()) < 0.35:
        problem["budgets"] = {
            "sent": round(random.uniform(0.05, 0.3), 2) + 0.2 * (len(design.ages) > 2)
        }
    elif lot < 0.55:
        mean_age = random.choice([4, 6, 15, 40][: {1: 4, 2: 2, 3: 1}[len(design.ages)]])
        problem |= {"minimize": "sent", "budgets": {"age": mean_age}}
    highest = min(design.far // 2, 300)
    caps = (round(math.exp(random.uniform(math.log(5), math.log(highest)))) for _ in design.ages)
    return design, problem, tuple(caps)


def optimum(design: models.Design, problem: dict, cap: int) -> float:
    """The reference uses nothing of aoilp's handling of caps."""
    clip = [lambda n: min(n, cap)] * len(design.ages)
    rules = partial(design.transitions, clip=clip, sizes=design.sizes)
    mdp = aoilp.explore(design.start, design.actions, rules)
    try:
        return aoilp.solve(mdp, **problem, tolerance=1e-9).objective
    except aoilp.AoilpError:
        return math.nan


def error_of(value: float, truth: float) -> float:
    return abs(value - truth) / (abs(truth) or 1.0)


def examine(seed: int) -> list[str]:
    """Return what happened to each of the three solves."""
    design, problem, caps = draw(seed)
    truth = optimum(design, problem, design.far)
    if not error_of(optimum(design, problem, design.far * 3 // 4), truth) < KNOWN:
        return ["no reference"]
    as_parameters, found = seed % 4 > 0, []
    capped, fields, names = models.model(design, Random(seed), caps, as_parameters)
    try:
        best = aoilp.solve(capped, **problem)
    except (aoilp.Infeasible, aoilp.NoStationaryPolicy):
        found.append("refused at the drawn caps")
    else:
        found += _judged_warning(error_of(best.objective, truth), best.cap_warning)
        if best.cap_warning and not _names_right(best.cap_warning, fields, names * as_parameters):
            found.append("wrong name")
    uncapped = models.model(design, Random(seed), None)[0]
    found.append(f"uncapped: {_judged_growth(partial(aoilp.solve, uncapped, **problem), truth)}")
    if as_parameters:
        found.append(f"grown: {_judged_growth(partial(aoilp.grow, capped, **problem), truth)}")
    return found


def _judged_warning(error: float, warning: str | None) -> list[str]:
    if error > MUST_WARN:
        return ["error above 0.1%"] + ["silent error"] * (not warning)
    if error < NEED_NOT_WARN:
        return ["error under 1e-9"] + ["needless warning"] * bool(warning)
    return ["error in between"]


def _names_right(warning: str, fields: list[str], parameters: list[str]) -> bool:
    """Each field named must be an age, and the parameters named must be their caps."""
    words = warning.replace(",", " ").replace(".", " ").split()
    named = [words[at + 1] for at, word in enumerate(words) if word == "largest"]
    if not set(named) <= set(fields):
        return False
    mend = set(words[words.index("Raise") :])
    return not parameters or {parameters[fields.index(f)] for f in named} == mend & set(parameters)


def _judged_growth(solve, truth: float) -> str:
    try:
        best = solve()
    except aoilp.AoilpError:
        return "says why not"
    if error_of(best.objective, truth) <= SETTLED:
        return "right, with a warning" if best.cap_warning else "right"
    return "says why not" if best.cap_warning else "silent error"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=560, help="how many seeds (560)")
    parser.add_argument("--first", type=int, default=0, help="the first seed (0)")
    options = parser.parse_args()
    seeds, counts = range(options.first, options.first + options.count), Counter()
    usual = ("error", "uncapped: right", "grown: right", "no reference", "refused")
    with ProcessPoolExecutor(2) as processes:
        for seed, found in zip(seeds, processes.map(examine, seeds), strict=True):
            counts.update(found)
            if odd := [text for text in found if not text.startswith(usual) or "warning" in text]:
                design, problem, caps = draw(seed)
                print(
                    f"seed {seed}: {'; '.join(odd)}: {design.text}, {problem}, {caps}", flush=True
                )
    print(*(f"{count:5} {text}" for text, count in sorted(counts.items())), sep="\n")
    return int(any(counts[fault] for fault in FAULTS))


if __name__ == "__main__":
    sys.exit(main())
