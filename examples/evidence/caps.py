"""Judge what aoilp says of caps, on seeded models: python examples/evidence/caps.py

The uncapped value is the certified optimum at a far higher cap, with the caps fixed in the rules.
A case counts only if a cap a quarter lower gives the same. Each model is then solved with drawn
caps, grown from them, and solved with none. Seeds 560 to 799 have the misleading designs.
"""

import argparse
import math
import re
import sys
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from random import Random

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

import aoilp
from evidence import misleading_models as misleading, uncapped_models as models

DESIGNS = (
    (45, models.link),
    (15, models.harvester),
    (12, models.frames),
    (12, models.belief),
    (11, partial(models.sources, 2, 110, 0.45)),
    (5, partial(models.sources, 3, 48, 0.8)),
)
MISLEADING_DESIGNS = (
    (16, partial(misleading.adversary, 1)),
    (9, partial(misleading.adversary, 2)),
    (21, partial(misleading.coupled, 2)),
    (4, partial(misleading.coupled, 3)),
    (13, partial(misleading.event, False)),
    (12, partial(misleading.event, True)),
    (9, misleading.mismatch),
    (8, misleading.road),
    (8, misleading.cells),
)
# In each block of so many seeds, those from the first number on have the misleading designs.
FIRST_MISLEADING, BLOCK = 560, 800
MUST_WARN, SETTLED, KNOWN = 1e-3, 1e-5, 1e-10
MOST_NEEDLESS = 0.03
FORMS = ("uncapped", "cap as a parameter", "fixed cap", "grown")
SILENT, NEEDLESS, LABEL = "silent error", "needless warning", "label named"
# A fixed cap cannot be raised, so its effect cannot be measured. It is reported, without a target.
MEASURED = ("uncapped", "cap as a parameter", "grown")
FAULTS = (
    *(f"{form}: {SILENT}" for form in MEASURED),
    *(f"{form}: {fault}" for form in FORMS for fault in (LABEL, "wrong name")),
)


def _drawn(designs: tuple, random: Random) -> models.Design:
    return random.choices([d for _, d in designs], [share for share, _ in designs])[0](random)


def _drawn_caps(design: models.Design, highest: int, random: Random) -> tuple:
    logarithms = (random.uniform(math.log(5), math.log(highest)) for _ in design.ages)
    return tuple(round(math.exp(each)) for each in logarithms)


def draw(seed: int) -> tuple[models.Design, dict, tuple]:
    """Return a design, the arguments of `solve`, and a cap for each age."""
    random = Random(f"caps {seed}")
    if seed % BLOCK >= FIRST_MISLEADING:
        design = _drawn(MISLEADING_DESIGNS, random)
        return design, design.problem, _drawn_caps(design, min(design.far // 2, 120), random)
    design = _drawn(DESIGNS, random)
    problem = {"average": True} if random.random() < 0.75 else {"discount": 0.95}
    if (lot := random.random()) < 0.35:
        problem["budgets"] = {
            "sent": round(random.uniform(0.05, 0.3), 2) + 0.2 * (len(design.ages) > 2)
        }
    elif lot < 0.55:
        mean_age = random.choice([4, 6, 15, 40][: {1: 4, 2: 2, 3: 1}[len(design.ages)]])
        problem |= {"minimize": "sent", "budgets": {"age": mean_age}}
    return design, problem, _drawn_caps(design, min(design.far // 2, 300), random)


def optimum(design: models.Design, problem: dict, cap: int) -> float:
    """The reference uses nothing of aoilp's handling of caps.

    An age wraps around if the design has a period, as a policy could escape an event at a cap.
    """

    def within(age):
        return age - design.period if design.period and age > cap else min(age, cap)

    clip = [within] * len(design.ages)
    rules = partial(design.transitions, clip=clip, sizes=design.sizes)
    mdp = aoilp.explore(design.start, design.actions, rules)
    try:
        return aoilp.solve(mdp, **problem, tolerance=1e-9).objective
    except aoilp.AoilpError:
        return math.nan


def error_of(value: float, truth: float) -> float:
    return abs(value - truth) / (abs(truth) or 1.0)


def examine(seed: int) -> list[str]:
    """Return what happened to each solve, as "form: finding"."""
    design, problem, caps = draw(seed)
    truth = optimum(design, problem, design.far)
    if not error_of(optimum(design, problem, design.far * 3 // 4), truth) < KNOWN:
        return ["no reference"]
    as_parameters, found = seed % 4 > 0, []
    capped, fields, names = models.model(design, Random(seed), caps, as_parameters)
    uncapped = models.model(design, Random(seed), None, as_parameters)[0]
    solves = {
        "cap as a parameter" if as_parameters else "fixed cap": partial(aoilp.solve, capped),
        "uncapped": partial(aoilp.solve, uncapped),
    }
    if as_parameters:
        solves["grown"] = partial(aoilp.grow, capped)
    for form, solve in solves.items():
        try:
            with warnings.catch_warnings():
                if form != "uncapped" and problem.get("budgets", {}).get("age", 0) > caps[0]:
                    warnings.filterwarnings("ignore", "the budget age .* has no effect")  # true
                best = solve(**problem)
        except aoilp.AoilpError:
            found.append(f"{form}: refused")
            continue
        warning = best.cap_warning or ""
        findings = _judged(error_of(best.objective, truth), warning)
        findings += _misnamed(warning, design, fields, names * (form == "cap as a parameter"))
        found += [f"{form}: {finding}" for finding in findings]
    return found


def _judged(error: float, warning: str) -> list[str]:
    if error > MUST_WARN:
        return ["wrong"] + [SILENT] * (not warning)
    if error < SETTLED:
        return ["right"] + [NEEDLESS] * bool(warning)
    return ["in between"]


def _misnamed(warning: str, design: models.Design, fields: list, parameters: list) -> list[str]:
    """A field called "the largest" must be an age, and the parameters to raise must be its cap."""
    words, ages = re.findall(r"\w+", warning), [fields[place] for place in design.ages]
    if any(fields[place] in words for place in design.labels):
        return [LABEL]
    named = set(re.findall(r"largest (\w+)", warning)) & set(fields)
    if not named <= set(ages):
        return ["wrong name"]
    if not (named and parameters and "Raise" in words):
        return []
    raised = set(words[words.index("Raise") :]) & set(parameters)
    return ["wrong name"] * (raised != {parameters[ages.index(field)] for field in named})


def report(counts: Counter) -> bool:
    """Print a row for each form of the models, and say whether the targets are met."""
    columns = ("right", NEEDLESS, "in between", "wrong", SILENT, "refused", LABEL, "wrong name")
    print(f"{'':18}", *columns, "needless / right", sep="  ")
    shares = {}
    for form in FORMS:
        shares[form] = counts[f"{form}: {NEEDLESS}"] / max(counts[f"{form}: right"], 1)
        cells = (f"{counts[f'{form}: {column}']:{len(column)}}" for column in columns)
        print(f"{form:18}", *cells, f"{shares[form]:16.1%}", sep="  ")
    print(
        f"Right is an error under {SETTLED:g}, and wrong one above {MUST_WARN:.1%}. The targets "
        f"are no label or wrong name in a warning and, where the caps can be raised, no silent "
        f"error and needless warnings on at most {MOST_NEEDLESS:.0%}. "
        f"Seeds without a reference: {counts['no reference']}."
    )
    is_quiet = all(shares[form] <= MOST_NEEDLESS for form in MEASURED)
    return is_quiet and not any(counts[fault] for fault in FAULTS)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=BLOCK, help=f"how many seeds ({BLOCK})")
    parser.add_argument("--first", type=int, default=0, help="the first seed (0)")
    parser.add_argument("--workers", type=int, default=2, help="how many processes (2)")
    options = parser.parse_args()
    seeds, counts = range(options.first, options.first + options.count), Counter()
    usual = ("right", "between", "cap: wrong", "parameter: wrong")
    with ProcessPoolExecutor(options.workers) as processes:
        for seed, found in zip(seeds, processes.map(examine, seeds), strict=True):
            counts.update(found)
            if odd := [text for text in found if not text.endswith(usual)]:
                design, problem, caps = draw(seed)
                print(
                    f"seed {seed}: {'; '.join(odd)}: {design.text}, {problem}, {caps}", flush=True
                )
    return int(not report(counts))


if __name__ == "__main__":
    sys.exit(main())
