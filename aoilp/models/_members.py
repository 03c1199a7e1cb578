"""Reading the members of a model object; `_protocol` says what they mean."""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from aoilp._runtime import checks, memory
from aoilp.errors import InvalidInput, ModelTooLarge
from aoilp.models._protocol import Composite

if TYPE_CHECKING:
    from aoilp.exploration import Dynamics
    from aoilp.mdp import MDP, Caps, Field, Origin

_RULES = ("start", "actions", "transitions")


def mdp_of(
    model: Any,
    name: str,
    memory_limit: float | str | None,
    caps: Caps | None = None,
    following: Callable[[Any], Any] | None = None,
    horizon: int | None = None,
    **facts: Any,
) -> MDP:
    """Return the model's MDP, with everything that the model offers.

    Args:
        caps: The caps to which the successors are clipped.
        following: A policy, as a function of the state. Only the actions that it takes are kept.
        horizon: The rules are explored only for this many slots.
        facts: Attributes to set in the MDP's `Origin`.
    """
    from aoilp.mdp import MDP, observe, origin_of, with_parts

    rules = baseline_rules(model)
    if isinstance(model, MDP):
        mdp = model
    elif isinstance(model, Composite):
        mdp = model.build_within(caps or {}, horizon, memory_limit)
    elif hasattr(model, "build"):
        mdp = _built(model, name, memory_limit)
    else:
        mdp = _explored(model, name, memory_limit, caps or {}, following, horizon)
    origin = origin_of(mdp)
    if origin.model is not model and mdp is not model:
        origin = described(model, origin)
    if observation := _method(model, "observation"):
        facts["observations"] = observe(mdp, observation)
    for baseline, rule in rules.items():
        mdp = mdp.with_baseline(baseline, rule)
    return with_parts(mdp, origin=dataclasses.replace(origin, name=name, **facts))


def has_rules(model: Any) -> bool:
    """Say whether aoilp explores the model's rules itself, and so can clip them and call them."""
    return all(hasattr(model, member) for member in _RULES) and not (
        hasattr(model, "build") or hasattr(model, "pair_state")
    )


def can_be_capped(model: Any) -> bool:
    return has_rules(model) or isinstance(model, Composite)


def dynamics_of(model: Any) -> Dynamics:
    from aoilp.exploration import Dynamics

    is_vectorized = checks.switch("vectorized", getattr(model, "vectorized", False))
    return Dynamics(model.actions, model.transitions, is_vectorized)


def _explored(
    model: Any,
    name: str,
    memory_limit: float | str | None,
    caps: Caps,
    following: Callable[[Any], Any] | None,
    horizon: int | None,
) -> MDP:
    """Return the MDP of the model's rules, without its optional members."""
    from aoilp.exploration import explore_within

    for member in _RULES:
        if not hasattr(model, member):
            raise InvalidInput(
                f"{name} has no {member!r}; a model needs either the members start, actions and "
                "transitions, or a build method"
            )
    _require_memory(model, name, memory_limit)
    dynamics = dynamics_of(model)
    return explore_within(
        caps,
        _called(model.start),
        dynamics.following(following) if following else dynamics,
        getattr(model, "max_states", None),
        _method(model, "order"),
        memory_limit,
        _fixed_caps(model),
        horizon,
        tables_may_end=True,
    )


def start_of(model: Any, field: Field) -> int:
    """Return the field's largest absolute value among the start states."""
    from aoilp.mdp import number_at

    if isinstance(model, Composite):
        return model.start_level(field)
    return max(int(abs(number_at(state, field.path))) for state in start_states(model))


def start_states(model: Any) -> tuple[Any, ...]:
    start = _called(model.start)
    return tuple(start) if isinstance(start, Mapping) else (start,)


def _fixed_caps(model: Any) -> tuple[str, ...]:
    caps = getattr(model, "fixed_caps", ())
    return (caps,) if isinstance(caps, str) else tuple(map(str, caps))


def described(model: Any, origin: Origin) -> Origin:
    """Return ``origin`` updated with the optional members that the model has.

    If the model wraps another, the inner model's other members are kept.
    """
    offers = {
        "model": model if origin.model is None else None,
        "features": _method(model, "features"),
        "simulator": _method(model, "simulator"),
        "meanings": _phrases(model, "metric_meanings"),
        "events": _phrases(model, "trace_events"),
        "legend": str(getattr(model, "state_legend", "")),
        "fixed_caps": _fixed_caps(model),
    }
    offered: dict[str, Any] = {k: v for k, v in offers.items() if v not in (None, "", (), {})}
    return dataclasses.replace(origin, **offered)


def parameters_of(model: Any) -> dict[str, Any] | None:
    """Return the constructor's arguments from the object's attributes, or None if it lacks one."""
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
    return list(dict.fromkeys([*getattr(model, "baseline_names", ()), *baseline_rules(model)]))


def bytes_needed(model: Any) -> float | None:
    estimate = _method(model, "bytes_needed")
    size = estimate() if estimate else None
    return None if size is None else float(size)


def _built(model: Any, name: str, memory_limit: float | str | None) -> MDP:
    from aoilp.mdp import MDP

    if "memory_limit" in inspect.signature(model.build).parameters:
        mdp = model.build(memory_limit=memory_limit)
    else:
        _require_memory(model, name, memory_limit)
        mdp = model.build()
    if not isinstance(mdp, MDP):
        raise InvalidInput(f"{name}.build must return an MDP, not {mdp!r:.60}")
    return mdp


def _require_memory(model: Any, name: str, memory_limit: float | str | None) -> None:
    if (size := bytes_needed(model) or 0) > memory.room(memory_limit):
        raise ModelTooLarge(
            f"{name} would need about {memory.describe(size)}, but "
            f"{memory.obstacle(memory_limit)}; make the model smaller"
        )


def _called(member: Any) -> Any:
    return member() if inspect.isroutine(member) else member


def _method(model: Any, name: str) -> Callable[..., Any] | None:
    """Return an optional method, or None. A parameter with the same name is ignored."""
    member = getattr(model, name, None)
    return member if callable(member) else None


def _phrases(model: Any, name: str) -> dict[str, str]:
    phrases = _called(getattr(model, name, {}))
    if not isinstance(phrases, Mapping):
        raise InvalidInput(f"{name} must map each metric to a text, but it is {phrases!r:.60}")
    return {str(metric): str(text) for metric, text in phrases.items()}


def baseline_rules(model: Any) -> Mapping[str, Any]:
    if hasattr(model, "pair_state"):  # an MDP already holds its baselines
        return {}
    rules = _called(getattr(model, "baselines", {}))
    are_functions = isinstance(rules, Mapping) and all(map(callable, rules.values()))
    if not are_functions or "optimal" in rules:
        raise InvalidInput(
            "baselines must map names to functions of the state, and the name 'optimal' is reserved"
        )
    return rules
