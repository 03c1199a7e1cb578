"""What a result says about its caps."""

import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

from aoilp._runtime.failures import attempt
from aoilp._runtime.tolerances import CAP_CHANGE, IDLE_CAP_SHARE, SETTLED
from aoilp.mdp import MDP, Field, Unsaved, underlying
from aoilp.problems import CapNotes, Problem, Score
from aoilp.reductions.caps._beyond import is_better_beyond
from aoilp.reductions.caps._cap import Cap
from aoilp.reductions.caps._detection import cap_parameters, caps_of
from aoilp.reductions.caps._growth import GrowthStep, Measurement
from aoilp.reductions.caps._ladder import Rung, setting_of
from aoilp.reductions.caps._other_caps import far_rung
from aoilp.reductions.caps._visits import Visits, visits_in
from aoilp.solvers import Growth

_MAX_NAMED = 3


def notes_on(
    score: Score, measure: Unsaved | None = None, settled: Collection[Field] = ()
) -> CapNotes:
    """Judge the caps of the MDP on which a policy ran, apart from those that have ``settled``.

    ``measure`` gives the result's `Measurement` on a `Rung`. With it, a small model is solved again
    at higher caps. Otherwise a cap counts if the policy reaches it.
    """
    problem, caps = score.problem, caps_of(score.problem.mdp)
    # The occupation may take long to find, so it is left alone if there are no caps.
    visits = visits_in(problem, score.occupation(), caps) if caps else []
    doubtful = [each for each in visits if each.cap.field not in settled]
    raisable = [each for each in doubtful if setting_of(each.cap)]
    higher = (
        _at_far_caps(problem, measure.value) if raisable and measure and measure.value else None
    )
    suspects = [each for each in doubtful if not (higher and each in raisable) and each.matters()]
    evidence = None
    if higher:
        suspects += _measured_suspects(score, higher, raisable)
        evidence = _evidence(score, higher, raisable)
    if warning := cap_warning(suspects, evidence=evidence):
        return CapNotes(warning)
    other_rates = " ".join(filter(None, (evidence, rates_note(visits)))) or None
    return naming_caps(CapNotes(None, other_rates), score.caps, problem.mdp)


def _at_far_caps(
    problem: Problem, measure: Callable[[Rung], Measurement[Any]]
) -> GrowthStep[Any] | None:
    measured = (rung := far_rung(problem, cap_parameters(problem.mdp))) and attempt(measure, rung)
    return GrowthStep([rung], measured) if rung and measured else None


def _measured_suspects(score: Score, step: GrowthStep[Any], visits: list[Visits]) -> list[Visits]:
    """Return the caps to blame, if the result at higher caps is another one or is in doubt."""
    higher, (rung,) = step.measured, step.rungs
    is_open = is_better_beyond(score.problem, rung.mdp, rung.caps)
    if is_open or higher.differs_from(score.objective, CAP_CHANGE):
        return [each for each in visits if each.share > IDLE_CAP_SHARE] or visits
    # Optimal policies may tie, so a rate that differs counts only if the policy reaches a cap.
    rates = higher.result.rates
    changed = [
        k
        for k in visits[0].judged
        if not math.isclose(score.rates[k], rates[k], rel_tol=CAP_CHANGE)
    ]
    return [each for each in visits if any(map(each.may_change, changed))]


def _evidence(score: Score, higher: GrowthStep[Any], visits: list[Visits]) -> str | None:
    own = Measurement(None, {"objective": score.objective})
    if higher.measured.change_from(own) <= SETTLED:
        return None
    names = dict.fromkeys(each.cap.parameter or each.cap.field.name for each in visits)
    caps = " and ".join(f"{name} at {higher.levels[name]:,}" for name in names)
    found = higher.measured.figures.get("objective")
    outcome = "no policy is found" if found is None else f"the objective is {found:.7g}"
    return f"With {caps}, {outcome}."


def naming_caps(
    notes: CapNotes,
    caps: Mapping[str, int],
    *mdps: MDP,
    growth: Growth | None = None,
    comparison: str | None = None,
) -> CapNotes:
    """Add the sentence that names the ``caps`` that aoilp chose, unless there is a warning."""
    if notes.warning or not (caps or growth):
        return notes
    named = (
        f"{growth.parameter} raised to {growth.value:,}"
        if growth and not caps
        else caps_text(caps, *mdps)
    )
    text = ": ".join(filter(None, (f"The result settled with {named}", comparison)))
    return notes._replace(settled=f"{text}. That is evidence, not proof.")


def cap_remarks(caps: Mapping[str, int], notes: CapNotes, *mdps: MDP) -> list[str]:
    return naming_caps(notes, caps, *mdps).remarks


def long_run_note(long_run: Score) -> str | None:
    """Return a sentence that names the long-run rates that a cap may change, or None."""
    caps = caps_of(long_run.problem.mdp)
    visits = visits_in(long_run.problem, long_run.occupation(), caps) if caps else []
    return rates_note(visits, "long-run rate", every=True)


def caps_text(caps: Mapping[str, int], *mdps: MDP) -> str:
    """Name the caps. A field that falls without end often shows a mistake, so its sign is given."""
    fields = [underlying(mdp).states.fields() for mdp in mdps] if caps else []
    texts = []
    for name, cap in caps.items():
        columns = [each[name] for each in fields if name in each]
        ends = [f"{-cap:,}"] if any(column.min() <= -cap for column in columns) else []
        if not ends or any(column.max() >= -column.min() for column in columns):
            ends.append(f"{cap:,}")
        texts.append(f"{name} capped at {' and '.join(ends)}")
    return " and ".join(texts)


def cap_warning(
    visits: Iterable[Visits],
    who: str = "The policy spends",
    can_grow: bool = True,
    evidence: str | None = None,
) -> str | None:
    """Return a warning about these caps, the most visited first, or None if there are none.

    Args:
        who: The words with which the warning begins.
        can_grow: Whether to suggest `grow`, which cannot compute every kind of result.
        evidence: A sentence on what was measured.
    """
    greatest: dict[str, Visits] = {}
    for each in sorted(visits, key=lambda each: -each.share):
        greatest.setdefault(each.cap.field.name, each)
    if not (named := list(greatest.values())[:_MAX_NAMED]):
        return None
    places = "; and ".join(map(_share_at_cap, named))
    which = "this cap" if len(named) == 1 else "these caps"
    remedies = " ".join(_remedies([each.cap for each in named], can_grow))
    finding = f"{who} {places}, so {which} may change the result."
    return " ".join(filter(None, (finding, evidence, remedies)))


def rates_note(visits: Iterable[Visits], kind: str = "rate", every: bool = False) -> str | None:
    """Name the metrics whose rates a cap may change; unless ``every``, only those not judged."""
    for each in visits:
        others = [name for name in each.shares if every or name not in each.judged]
        if names := list(filter(each.may_change, others)):
            return (
                f"The {kind} of {' and of '.join(names)} may depend on the cap of "
                f"{each.cap.top:g} on {each.cap.field.name}."
            )
    return None


def _share_at_cap(visits: Visits) -> str:
    cap, metric = visits.cap, max(visits.judged, key=visits.shares.__getitem__)
    share = visits.shares[metric]
    amounts = (
        f" (and accrues {100 * share:.3g}% of its {metric})" if share > 2 * visits.time else ""
    )
    place = f"at the largest {cap.field.name}, {cap.top:g}"
    return f"{100 * visits.time:.3g}% of its time{amounts} {place}"


def _remedies(caps: Sequence[Cap], can_grow: bool) -> Iterator[str]:
    if any(cap.is_chosen for cap in caps):
        yield (
            "aoilp cannot raise the caps of an MDP that is already built. Where you can, pass the "
            "model instead of its MDP, with any extra metric in its rules."
        )
    if names := list(dict.fromkeys(cap.parameter for cap in caps if cap.parameter)):
        call, flag = (f", {names[0]!r}", f" {names[0]}") if len(names) == 1 else ("", "")
        them = "it" if len(names) == 1 else "them"
        growing = f", or let aoilp raise {them} with aoilp.grow(model{call}) or --grow{flag}"
        yield f"Raise {' and '.join(names)}{growing * can_grow}."
    if fields := [cap.field.name for cap in caps if not (cap.is_chosen or cap.parameter)]:
        yield (
            f"Raise or remove the cap on {' and '.join(fields)}. If the cap is part of the "
            "problem, list the field in the model's fixed_caps to turn this warning off."
        )
