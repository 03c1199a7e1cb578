"""Reading the members of a model object; `_protocol` says what they mean."""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from aoilp._runtime import memory
from aoilp.errors import InvalidInput, ModelTooLarge

if TYPE_CHECKING:
    from aoilp.mdp import MDP, Origin

_RULES = ("start", "actions", "transitions")


def mdp_of(
    model: Any, name: str, parameters: Mapping[str, Any], memory_limit: float | str | None
) -> MDP:
    """Return the model's MDP, with its baselines and all else that it offers."""
    from aoilp.mdp import MDP, amended, origin_of

    rules = _baseline_rules(model)
    if isinstance(model, MDP):
        mdp = model
    elif hasattr(model, "build"):
        mdp = _built(model, name, memory_limit)
    else:
        mdp = _explored(model, name, memory_limit)
    origin = origin_of(mdp)
    if origin.model is not model and mdp is not model:
        origin = described(model, origin)
    for baseline, rule in rules.items():
        mdp = mdp.with_baseline(baseline, rule)
    return amended(mdp, origin=dataclasses.replace(origin, name=name, parameters=parameters))


def _explored(model: Any, name: str, memory_limit: float | str | None) -> MDP:
    """Return the bare MDP of the model's rules."""
    from aoilp.mdp import explore

    for member in _RULES:
        if not hasattr(model, member):
            raise InvalidInput(
                f"{name} has no {member!r}; a model needs start, actions and transitions, "
                "or a method build"
            )
    _require_room(model, name, memory_limit)
    return explore(
        _called(model.start),
        model.actions,
        model.transitions,
        vectorized=getattr(model, "vectorized", False),
        max_states=getattr(model, "max_states", None),
        order=_method(model, "order"),
        memory_limit=memory_limit,
    )


def described(model: Any, origin: Origin) -> Origin:
    """Return ``origin`` with what the model offers. A model that it wraps keeps the rest."""
    caps = getattr(model, "fixed_caps", ())
    offers = {
        "model": model if origin.model is None else None,
        "features": _method(model, "features"),
        "simulator": _method(model, "simulator"),
        "meanings": _phrases(model, "metric_meanings"),
        "events": _phrases(model, "trace_events"),
        "legend": str(getattr(model, "state_legend", "")),
        "fixed_caps": (caps,) if isinstance(caps, str) else tuple(map(str, caps)),
    }
    offered: dict[str, Any] = {k: v for k, v in offers.items() if v not in (None, "", (), {})}
    return dataclasses.replace(origin, **offered)


def parameters_of(model: Any) -> dict[str, Any] | None:
    """Return the arguments of a model's class as the object keeps them, or None if it does not."""
    if dataclasses.is_dataclass(model):
        names = [field.name for field in dataclasses.fields(model) if field.init]
    elif inspect.isfunction(constructor := type(model).__init__):
        _, *every = inspect.signature(constructor).parameters.values()
        names = [p.name for p in every if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    else:
        return None
    if not all(hasattr(model, name) for name in names):
        return None
    return {name: getattr(model, name) for name in names}


def baseline_names(model: Any) -> list[str]:
    return list(dict.fromkeys([*getattr(model, "baseline_names", ()), *_baseline_rules(model)]))


def bytes_needed(model: Any) -> float | None:
    estimate = _method(model, "bytes_needed")
    size = estimate() if estimate else None
    return None if size is None else float(size)


def _built(model: Any, name: str, memory_limit: float | str | None) -> MDP:
    from aoilp.mdp import MDP

    if "memory_limit" in inspect.signature(model.build).parameters:
        mdp = model.build(memory_limit=memory_limit)
    else:
        _require_room(model, name, memory_limit)
        mdp = model.build()
    if not isinstance(mdp, MDP):
        raise InvalidInput(f"{name}.build must return an MDP, not {mdp!r:.60}")
    return mdp


def _require_room(model: Any, name: str, memory_limit: float | str | None) -> None:
    if (size := bytes_needed(model) or 0) > memory.room(memory_limit):
        raise ModelTooLarge(
            f"{name} would need about {memory.describe(size)}, but "
            f"{memory.obstacle(memory_limit)}; make the model smaller"
        )


def _called(member: Any) -> Any:
    return member() if inspect.isroutine(member) else member


def _method(model: Any, name: str) -> Callable[..., Any] | None:
    """A parameter that happens to have the name of an optional method is passed over."""
    member = getattr(model, name, None)
    return member if callable(member) else None


def _phrases(model: Any, name: str) -> dict[str, str]:
    phrases = _called(getattr(model, name, {}))
    if not isinstance(phrases, Mapping):
        raise InvalidInput(f"{name} must map metrics to text, not be {phrases!r:.60}")
    return {str(metric): str(text) for metric, text in phrases.items()}


def _baseline_rules(model: Any) -> Mapping[str, Any]:
    if hasattr(model, "pair_state"):  # an MDP brings its baselines along
        return {}
    rules = _called(getattr(model, "baselines", {}))
    if (
        not isinstance(rules, Mapping)
        or not all(map(callable, rules.values()))
        or "optimal" in rules
    ):
        raise InvalidInput(
            "baselines must map names other than 'optimal' to functions of the state"
        )
    return rules
