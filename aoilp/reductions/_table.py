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

# The first row that applies gives the message, so its remedy must not be refused by an earlier one.
REFUSALS = (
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
            "no single LP gives the best controller",
            "Use solve or sweep with method 'auto' and a discount or the average, or "
            + _WITH_FULL_KNOWLEDGE,
            excludes=(HIDDEN,),
        )
        for subject, work in (
            ("frontier", "frontier"),
            ("formulate", "formulate"),
            ("export", "export"),
            ("an LP method", "lp"),
        )
    ),
    Refusal(
        "method 'opi'",
        ("opi",),
        "it solves only fully observed, discounted problems without constraints",
        "Use method 'auto'",
        criteria=(Discounted,),
        excludes=(CONSTRAINTS, HIDDEN),
    ),
    Refusal(
        "export to .drn",
        ("drn",),
        "DRN cannot hold budgets or floors, but only the MDP",
        "Leave them out, or write .mps or .lp",
        excludes=(CONSTRAINTS,),
    ),
    Refusal(
        "a policy table",
        ("table",),
        "it cannot hold how a belief is updated",
        "Save the solution as .npz",
        excludes=(CONTROLLER,),
    ),
    Refusal(
        "steady_state",
        ("steady_state",),
        "a process that ends has no steady state",
        "A solution's occupation and rates say where it spends its time",
        criteria=(Discounted, Average, Ratio),
    ),
    Refusal(
        "simulate",
        ("simulate",),
        "it estimates long-run rates, or those of episodes",
        "Give a horizon too, or leave out the discount",
        criteria=tuple(kind for kind in CRITERIA if kind is not Discounted),
    ),
    *(
        Refusal(
            subject,
            (work,),
            "it takes no MDP with a horizon, and none with hidden state",
            "Give the model that the MDP was made from, and remove any observation method",
            criteria=(Discounted, Average),
            excludes=(HIDDEN,),
        )
        for subject, work in (("whittle", "whittle"), ("a source of schedule or joint", "source"))
    ),
)
