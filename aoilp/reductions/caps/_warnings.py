"""The text of the warnings and notes about caps."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

from aoilp._runtime.tolerances import CAP_EFFECT
from aoilp.mdp import MDP, underlying
from aoilp.problems import CapNotes, Score
from aoilp.reductions.caps._detection import Cap, caps_of
from aoilp.reductions.caps._effects import CapEffect, effects_in
from aoilp.solvers import Growth

_MAX_NAMED = 3


def cap_notes(effects: Sequence[CapEffect]) -> CapNotes:
    return CapNotes(cap_warning(effects), rates_note(e for e in effects if not e.matters))


def notes_on(score: Score, prices: Mapping[str, float] | None = None) -> CapNotes:
    """Return what a result says about the caps of the MDP on which its policy ran."""
    if not caps_of(mdp := score.problem.mdp):
        return naming_caps(CapNotes(), score.caps, mdp)  # the occupation may take long to find
    notes = cap_notes(effects_in(score.problem, score.occupation(), prices))
    return naming_caps(notes, score.caps, mdp)


def naming_caps(
    notes: CapNotes, caps: Mapping[str, int], *mdps: MDP, growth: Growth | None = None
) -> CapNotes:
    """Add the sentence that names the ``caps`` that aoilp chose, unless there is a warning."""
    if notes.warning or not (caps or growth):
        return notes
    named = (
        f"{growth.parameter} raised to {growth.value:,}"
        if growth and not caps
        else caps_text(caps, *mdps)
    )
    return notes._replace(settled=f"The result settled with {named}. That is evidence, not proof.")


def cap_remarks(caps: Mapping[str, int], notes: CapNotes, *mdps: MDP) -> list[str]:
    return naming_caps(notes, caps, *mdps).remarks


def long_run_note(long_run: Score) -> str | None:
    """Return a sentence that names the long-run rates that a cap may change, or None."""
    problem = replace(long_run.problem, watched=tuple(long_run.problem.mdp.metrics))
    effects = effects_in(problem, long_run.occupation()) if caps_of(problem.mdp) else []
    return rates_note(effects, "long-run rate")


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
    effects: Iterable[CapEffect], who: str = "The policy spends", can_grow: bool = True
) -> str | None:
    """Return a warning about the caps that matter, largest effect first, or None if none does.

    Args:
        who: The words with which the warning begins.
        can_grow: Whether to suggest `grow`, which cannot compute every kind of result.
    """
    greatest: dict[str, CapEffect] = {}
    for effect in sorted(effects, key=lambda effect: (-effect.change, -effect.share)):
        if effect.matters:
            greatest.setdefault(effect.cap.field.name, effect)
    if not (named := list(greatest.values())[:_MAX_NAMED]):
        return None
    places = "; and ".join(map(_share_at_cap, named))
    which = "this cap" if len(named) == 1 else "these caps"
    remedies = " ".join(_remedies([effect.cap for effect in named], can_grow))
    return f"{who} {places}, so {which} may change the result. {remedies}"


def rates_note(effects: Iterable[CapEffect], kind: str = "rate") -> str | None:
    """Return a sentence that names the metrics whose rates a cap may change, or None."""
    for effect in effects:
        if names := [name for name, change in effect.changes.items() if change > CAP_EFFECT]:
            return (
                f"The {kind} of {' and of '.join(names)} may depend on the cap of "
                f"{effect.cap.top:g} on {effect.cap.field.name}."
            )
    return None


def _share_at_cap(effect: CapEffect) -> str:
    cap, metric = effect.cap, max(effect.judged, key=effect.shares.__getitem__)
    share = effect.shares[metric]
    amounts = (
        f" (and accrues {100 * share:.3g}% of its {metric})" if share > 2 * effect.time else ""
    )
    place = f"at the largest {cap.field.name}, {cap.top:g}"
    return f"{100 * effect.time:.3g}% of its time{amounts} {place}"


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
