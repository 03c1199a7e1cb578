"""The criteria, the links of the chain, and what cannot be combined.

A new criterion is added to `CRITERIA`, and its link to `LINKS`. The manual's table of refusals is
made from `REFUSALS`, and a test keeps the two the same.
"""

from dataclasses import dataclass

from aoilp.problems import Average, Criterion, Discounted
from aoilp.reductions._reduction import Core, Reduction
from aoilp.reductions.caps._reduction import CapReduction
from aoilp.reductions.hidden._reduction import HiddenStateReduction
from aoilp.reductions.horizon._reduction import Horizon, HorizonReduction
from aoilp.reductions.ratio._criterion import Ratio
from aoilp.reductions.ratio._reduction import RatioReduction
from aoilp.reductions.total._criterion import Total
from aoilp.reductions.total._reduction import TotalReduction

# The first criterion whose argument is given applies.
CRITERIA: tuple[type[Criterion], ...] = (Ratio, Total, Horizon, Discounted, Average)
DEFAULT_CRITERION = Discounted

# A link hands its problems only to those after it.
LINKS: tuple[type[Reduction], ...] = (
    CapReduction,
    HiddenStateReduction,
    HorizonReduction,
    TotalReduction,
    RatioReduction,
    Core,
)

HIDDEN, CONTROLLER, CONSTRAINTS = "hidden state", "a controller", "budgets or floors"
TIMED, TIMED_METRICS = "an MDP that was built for a horizon", "a metric that depends on the slot"


@dataclass(frozen=True)
class Refusal:
    """What one piece of work needs.

    Attributes:
        work: It applies to a request that has all of these: the work that is asked for, and
            perhaps a property of the model.
        criteria: The only criteria that it takes.
        excludes: The properties of a problem that it does not take.
    """

    subject: str
    work: tuple[str, ...]
    reason: str
    remedy: str
    criteria: tuple[type[Criterion], ...] = CRITERIA
    excludes: tuple[str, ...] = ()

    @property
    def refused(self) -> list[str]:
        return [kind.phrase for kind in CRITERIA if kind not in self.criteria] + [*self.excludes]


_WITH_FULL_KNOWLEDGE = "remove the model's observation method to study it with full knowledge"

# The first row that applies gives the message, so the rows with thorough remedies come first.
REFUSALS = (
    *(
        Refusal(
            subject,
            (work,),
            "only the search of method 'auto' finds the best controller",
            "Use solve or sweep with that method and a discount or the average, or "
            + _WITH_FULL_KNOWLEDGE,
            excludes=(HIDDEN,),
        )
        for subject, work in (
            ("frontier", "frontier"),
            ("formulate", "formulate"),
            ("export", "export"),
            ("an LP method", "lp"),
            ("method 'opi'", "opi"),
        )
    ),
    Refusal(
        "the search for a controller",
        ("solve", HIDDEN),
        "its bound is only for a discount or the average",
        f"Use one of those, or {_WITH_FULL_KNOWLEDGE}",
        criteria=(Discounted, Average),
    ),
    *(
        Refusal(
            subject,
            (work,),
            "a source must run for ever, and its whole state must be seen",
            "Give the model itself, without an observation method",
            excludes=(TIMED, HIDDEN),
        )
        for subject, work in (("whittle", "whittle"), ("a source of schedule or joint", "source"))
    ),
    Refusal(
        "steady_state",
        ("steady_state",),
        "a process that ends has no steady state",
        "A solution's occupation and rates say where it spends its time",
        criteria=(Discounted, Average, Ratio),
        excludes=(TIMED,),
    ),
    Refusal(
        TIMED,
        (TIMED,),
        "its states are (slot, state)",
        "Give its horizon, or use the model or the MDP that it was made from",
        criteria=(Horizon,),
    ),
    Refusal(
        "method 'opi'",
        ("opi",),
        "it solves only discounted problems without constraints",
        "Use method 'auto'",
        criteria=(Discounted,),
        excludes=(CONSTRAINTS,),
    ),
    Refusal(
        "export to .drn",
        ("drn",),
        "DRN cannot hold budgets, floors or the slot, but only the MDP",
        "Write .mps or .lp, or export the model alone",
        excludes=(CONSTRAINTS, TIMED_METRICS),
    ),
    Refusal(
        "a policy table",
        ("table",),
        "it cannot hold how a belief is updated",
        "Save the solution as .npz",
        excludes=(CONTROLLER,),
    ),
    Refusal(
        "simulate",
        ("simulate",),
        "it estimates long-run rates, or those of episodes",
        "Give a horizon too, or leave out the discount",
        criteria=tuple(kind for kind in CRITERIA if kind is not Discounted),
    ),
)
