"""The command for queues that have too many states to list."""

from dataclasses import asdict

import click

from aoilp import approximation
from aoilp._runtime.tolerances import DEFAULT_PRECISION
from aoilp.cli._flags import LIMITS, PROBLEM, command, file_flag, fraction, seed_flag
from aoilp.cli._output import Output
from aoilp.cli._report import model_text
from aoilp.cli._request import Request


@command(*PROBLEM, *LIMITS)
@click.option(
    "--precision",
    default=DEFAULT_PRECISION,
    type=fraction,
    metavar="X",
    show_default=True,
    help="Simulate until the confidence interval is within this fraction of the estimate.",
)
@seed_flag
@file_flag("--out", [".h", ".py"], "Write the rule as a C header (.h) or Python (.py).")
def approximate(
    request: Request, output: Output, precision: float, seed: int, out: str | None
) -> None:
    """Find a near-optimal rule for a queue too large to solve exactly.

    The rule comes with a proven lower bound on the optimal cost. This works only for the shared
    queue, with its cost as the objective and with no budget or floor.
    """
    model = request.family.make(request.scenario.model)
    options = {key: value for key, value in request.given.items() if key not in LIMITS}
    result = approximation.approximate(model, precision=precision, seed=seed, **options)

    parameters = asdict(result.model)
    report = result._report()
    report.facts = {"Model": model_text("SharedQueue", parameters)} | report.facts
    report.notes = [approximation.advice(result, "'aoilp solve'")]
    report.data |= {"model": "SharedQueue", "parameters": parameters, "seed": seed}
    output.show(report)
    output.write(out, result.rule.export)
