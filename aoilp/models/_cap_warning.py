"""The words that tell a user of a cap."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from aoilp._runtime.tolerances import CAP_EFFECT
from aoilp.models._cap_effects import CapEffect
from aoilp.models._caps import Cap

_MOST_NAMED = 3


class CapNotes(NamedTuple):
    """What the caps may do to the objective and the bounded rates, and to the other rates."""

    warning: str | None = None
    other_rates: str | None = None


def cap_notes(effects: Sequence[CapEffect]) -> CapNotes:
    return CapNotes(cap_warning(effects), rates_note(e for e in effects if not e.matters))


def cap_remarks(caps: Mapping[str, int], notes: CapNotes) -> Iterator[str]:
    """Yield what a result says of the ``caps`` that aoilp chose, and of all others."""
    if caps and not notes.warning:
        yield f"The result settled with {caps_text(caps)}. That is evidence, not proof."
    yield from filter(None, notes)


def caps_text(caps: Mapping[str, int]) -> str:
    return " and ".join(f"{name} capped at {cap:,}" for name, cap in caps.items())


def cap_warning(
    effects: Iterable[CapEffect], who: str = "The policy spends", can_grow: bool = True
) -> str | None:
    """Return a warning about the caps that matter, the greatest first, or None if none does.

    ``can_grow`` says whether `grow` gives results of this kind.
    """
    greatest: dict[str, CapEffect] = {}
    for effect in sorted(effects, key=lambda effect: (-effect.change, -effect.share)):
        if effect.matters:
            greatest.setdefault(effect.cap.field.name, effect)
    if not (named := list(greatest.values())[:_MOST_NAMED]):
        return None
    places = "; and ".join(map(_place, named))
    which = "this cap" if len(named) == 1 else "these caps"
    mends = " ".join(_mends([effect.cap for effect in named], can_grow))
    return f"{who} {places}, so {which} may change the result. {mends}"


def rates_note(effects: Iterable[CapEffect], kind: str = "rate") -> str | None:
    """Name the metrics whose rates a cap may change."""
    for effect in effects:
        if names := [name for name, change in effect.changes.items() if change > CAP_EFFECT]:
            return (
                f"The {kind} of {' and of '.join(names)} may depend on the cap of "
                f"{effect.cap.top:g} on {effect.cap.field.name}."
            )
    return None


def _place(effect: CapEffect) -> str:
    cap, metric = effect.cap, max(effect.judged, key=effect.shares.__getitem__)
    share = effect.shares[metric]
    amounts = f" (and {100 * share:.3g}% of its {metric})" if share > 2 * effect.time else ""
    place = f"at the largest {cap.field.name}, {cap.top:g}"
    return f"{100 * effect.time:.3g}% of its time{amounts} {place}"


def _mends(caps: Sequence[Cap], can_grow: bool) -> Iterator[str]:
    if any(cap.is_chosen for cap in caps):
        yield "aoilp raises the caps that it chose only when it is given the model, not its MDP."
    if names := list(dict.fromkeys(cap.parameter for cap in caps if cap.parameter)):
        call, flag = (f", {names[0]!r}", f" {names[0]}") if len(names) == 1 else ("", "")
        growing = f", or use aoilp.grow(model{call}) or --grow{flag}"
        yield f"Raise {' and '.join(names)}{growing * can_grow}."
    if fields := [cap.field.name for cap in caps if not (cap.is_chosen or cap.parameter)]:
        yield (
            f"Raise or remove the cap on {' and '.join(fields)}. If it is part of the problem, "
            "name the field in the model's fixed_caps."
        )
