"""An MDP as a JSON object and some arrays, so that it can be loaded without its model's code."""

import itertools
import warnings
from collections.abc import Callable, Mapping
from dataclasses import is_dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from aoilp._runtime import checks
from aoilp._runtime.arrays import Sparse
from aoilp._runtime.tolerances import PROBABILITY_SUM
from aoilp.errors import ModelTooLarge, TimeLimitReached
from aoilp.io._archive import checked_floats, checked_indices, decode, encode
from aoilp.mdp import (
    MDP,
    ArrayStates,
    CompactStates,
    Field,
    Observations,
    Origin,
    Parts,
    Policy,
    States,
    StoredFeatures,
    features_of,
    layout_of,
    origin_of,
    unchecked_policy,
    with_baselines,
    with_parts,
)
from aoilp.reductions import BeliefMDP, Beliefs, Clock, TimedMDP, on_beliefs
from aoilp.shared_queue import restore_queue

Arrays = Mapping[str, NDArray[Any]]


def serialize(mdp: MDP) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
    if isinstance(mdp, TimedMDP):
        return _serialize_timed(mdp, mdp.states)
    if isinstance(mdp, BeliefMDP):
        return _serialize_beliefs(mdp, mdp.states)
    origin, layout = origin_of(mdp), layout_of(mdp)
    arrays = {
        "pair_state": mdp.pair_state,
        "pair_action": mdp.pair_action,
        **_matrix_arrays(mdp.transitions),
        "start": mdp.start,
        **{f"metric_{number}": amounts for number, amounts in enumerate(layout.metrics.values())},
        **{f"baseline_{n}": each.probabilities for n, each in enumerate(mdp.baselines.values())},
    }
    about = {
        "model": origin.name,
        "parameters": {name: encode(value) for name, value in origin.parameters.items()},
        "restriction": origin.restriction,
        "metrics": list(mdp.metrics),
        "baselines": list(mdp.baselines),
        "actions": [encode(action) for action in mdp.actions],
        "meanings": dict(origin.meanings),
        "events": dict(origin.events),
        "legend": origin.legend,
        "fixed_caps": list(origin.fixed_caps),
    }
    if seen := origin.observations:
        labels = list(seen.values.all_labels())
        about["observations"] = {"states": list(map(encode, seen.values)), "labels": labels}
        arrays["observations"] = seen.of_state
    if origin.caps:
        about["caps"] = [[field.name, list(field.path), cap] for field, cap in origin.caps.items()]
    if stored := isinstance(mdp.states, CompactStates) and mdp.states.stored():
        about, arrays = about | stored[0], arrays | stored[1]
        if "first_state" in about:
            about["first_state"] = encode(about["first_state"])
    elif not mdp.states.are_numbers:
        about["states"] = [encode(state) for state in mdp.states]
        about["labels"] = list(mdp.states.all_labels())
    if layout.parts.order is not None and "queue" not in about:
        arrays["order"] = layout.parts.order
    if (origin.features or _loses_fields(mdp.states[0])) and (table := _features(mdp)):
        about["features"] = list(table)
        arrays |= {f"feature_{number}": column for number, column in enumerate(table.values())}
    return about, arrays


def _serialize_timed(mdp: MDP, clock: Clock) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
    """Store the base MDP, and the metrics and baselines added to its finite-horizon MDP."""
    about, arrays = serialize(clock.base)
    metrics = [name for name in mdp.metrics if name not in clock.base.metrics]
    baselines = [name for name in mdp.baselines if name not in clock.base.baselines]
    about["clock"] = {"horizon": clock.horizon, "metrics": metrics, "baselines": baselines}
    arrays["reached_by_slot"] = np.array(origin_of(clock.base).reached_by_slot, dtype=np.int64)
    arrays |= {f"timed_metric_{n}": mdp.metrics[name] for n, name in enumerate(metrics)}
    for number, name in enumerate(baselines):
        arrays[f"timed_baseline_{number}"] = mdp.baselines[name].probabilities
    return about, arrays


def _serialize_beliefs(
    mdp: MDP, beliefs: Beliefs
) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
    """Store the true MDP and the belief MDP. The latter's arrays have the prefix ``belief_``."""
    about, arrays = serialize(beliefs.truth)
    plain = replace(layout_of(mdp).parts, states=States(range(mdp.n_states)), origin=Origin())
    about["beliefs"], own = serialize(MDP(plain))
    own["defaults"] = beliefs.defaults
    for name, matrix in (("chances", beliefs.probabilities), ("moves", beliefs.moves)):
        if matrix is not None:
            own |= {f"{name}_{part}": array for part, array in _matrix_arrays(matrix).items()}
    return about, arrays | {f"belief_{name}": array for name, array in own.items()}


def _matrix_arrays(matrix: Sparse) -> dict[str, NDArray[Any]]:
    return {"indptr": matrix.indptr, "indices": matrix.indices, "probabilities": matrix.data}


def _features(mdp: MDP) -> dict[str, NDArray[Any]]:
    """Return the features, or none with a warning: a bug in them must not lose the solution."""
    try:
        return features_of(mdp).table()
    except (TimeLimitReached, ModelTooLarge):
        raise
    except Exception as error:
        warnings.warn(f"the model's features are not saved: {error}", stacklevel=4)
        return {}


def _loses_fields(state: Any) -> bool:
    """Return whether the state has a dataclass or a set, which would be loaded as text."""
    if isinstance(state, tuple):
        return any(map(_loses_fields, state))
    return is_dataclass(state) or isinstance(state, frozenset)


def deserialize(about: Mapping[str, Any], arrays: Arrays) -> MDP:
    """Undo `serialize`, and raise ValueError unless the result is a valid MDP."""
    start, owners = arrays["start"], arrays["pair_state"]
    n_states, n_pairs = len(start), len(owners)
    actions = tuple(map(decode, about["actions"]))
    restore = next((reader for key, reader in _READERS.items() if key in about), None)
    own: dict[str, Any] = restore(about, arrays) if restore else {"states": States(range(n_states))}
    if "order" in arrays:
        own["order"] = checked_indices(arrays["order"], n_states, n_states)
        _require(np.bincount(own["order"]).max() == 1)
    parts = Parts(
        actions=actions,
        pair_state=checked_indices(owners, n_pairs, n_states),
        pair_action=checked_indices(arrays["pair_action"], n_pairs, len(actions)),
        transitions=_transitions(arrays, n_pairs, n_states),
        metrics={
            _text(name): checked_floats(arrays[f"metric_{number}"], n_pairs)
            for number, name in enumerate(about["metrics"])
        },
        start=checked_floats(start, n_states),
        baselines={
            _text(name): partial(checked_policy, checked_floats(arrays[f"baseline_{n}"], n_pairs))
            for n, name in enumerate(about["baselines"])
        },
        **own,
    )
    _require(len(parts.states) == n_states and len(set(actions)) == len(actions) and parts.metrics)
    _require(np.bincount(parts.pair_state, minlength=n_states).all())
    _require(parts.start.min() >= 0 and abs(parts.start.sum() - 1) <= PROBABILITY_SUM)
    mdp = MDP(replace(parts, origin=_origin(about, arrays, parts)))
    if "beliefs" in about:
        return _deserialize_beliefs(mdp, about["beliefs"], _with_prefix("belief_", arrays))
    return _deserialize_timed(mdp, about["clock"], arrays) if "clock" in about else mdp


def _deserialize_beliefs(truth: MDP, about: Mapping[str, Any], arrays: Arrays) -> MDP:
    plain, seen = deserialize(about, arrays), origin_of(truth).observations
    chances = _transitions(_with_prefix("chances_", arrays), plain.n_states, truth.n_states)
    moves = None
    if own := _with_prefix("moves_", arrays):
        moves = _transitions(own, plain.n_pairs, plain.n_states)
    defaults = checked_indices(arrays["defaults"], len(seen.values), plain.n_states)
    beliefs = Beliefs(truth, chances, defaults, moves)
    _require(np.array_equal(beliefs.seen[defaults], np.arange(len(defaults))))
    _require(plain.actions == truth.actions)
    return on_beliefs(plain, beliefs)


def _with_prefix(prefix: str, arrays: Arrays) -> Arrays:
    return {name.removeprefix(prefix): arrays[name] for name in arrays if name.startswith(prefix)}


def _deserialize_timed(base: MDP, about: Mapping[str, Any], arrays: Arrays) -> MDP:
    if len(counts := arrays["reached_by_slot"]):
        counts = checked_indices(counts, len(counts), base.n_states + 1)
        _require(np.all(np.diff(base.pair_state) >= 0) and np.all(np.diff(counts) >= 0))
        _require(counts[-1] == base.n_states and not base.start[counts[0] :].any())
        # The kernels assume that each slot's successors are among the next slot's states.
        furthest = np.maximum.accumulate(base.transitions.indices)
        ends = base.transitions.indptr[layout_of(base).first[counts[:-1]]]
        _require(np.all(furthest[ends - 1] < counts[1:]))
        origin = replace(origin_of(base), reached_by_slot=tuple(counts.tolist()))
        base = with_parts(base, origin=origin)
    mdp: MDP = TimedMDP(base, checks.integer("the horizon", about["horizon"]))
    for number, name in enumerate(about["metrics"]):
        mdp = mdp.with_metric(_text(name), arrays[f"timed_metric_{number}"])
    for number, name in enumerate(about["baselines"]):
        probabilities = checked_floats(arrays[f"timed_baseline_{number}"], mdp.n_pairs)
        mdp = with_baselines(mdp, {_text(name): partial(checked_policy, probabilities)})
    return mdp


def checked_policy(probabilities: NDArray[Any], mdp: MDP) -> Policy:
    Policy(mdp, probabilities)  # only a check: normalising would change the last digits
    return unchecked_policy(mdp, probabilities.astype(np.float64, copy=False))


def _transitions(arrays: Arrays, n_pairs: int, n_states: int) -> Any:
    probabilities = arrays["probabilities"]
    probabilities = checked_floats(probabilities, len(probabilities))
    indices = checked_indices(arrays["indices"], len(probabilities), n_states)
    indptr = checked_indices(arrays["indptr"], n_pairs + 1, len(probabilities) + 1)
    _require(indptr[0] == 0 and indptr[-1] == len(probabilities) and np.diff(indptr).min() > 0)
    sums = np.add.reduceat(probabilities, indptr[:-1])
    _require(probabilities.min() >= 0 and max(sums.max() - 1, 1 - sums.min()) <= PROBABILITY_SUM)
    return sparse.csr_array((probabilities, indices, indptr), shape=(n_pairs, n_states))


def _origin(about: Mapping[str, Any], arrays: Arrays, parts: Parts) -> Origin:
    facts: dict[str, Any] = {
        "name": about["model"] and _text(about["model"]),
        "parameters": {name: decode(value) for name, value in about["parameters"].items()},
        "restriction": about["restriction"] and _text(about["restriction"]),
    }
    if "legend" in about:  # older files have none of these four keys
        facts |= {
            "meanings": {name: _text(text) for name, text in about["meanings"].items()},
            "events": {name: _text(text) for name, text in about["events"].items()},
            "legend": _text(about["legend"]),
            "fixed_caps": tuple(map(_text, about["fixed_caps"])),
        }
    facts["caps"] = {
        Field(_text(name), tuple(path)): checks.integer("a cap", cap)
        for name, path, cap in about.get("caps", ())
    }
    if "observations" in about:
        values = _listed_states(about["observations"], arrays)["states"]
        of_state = checked_indices(arrays["observations"], len(parts.states), len(values))
        _require(np.bincount(of_state, minlength=len(values)).all())
        facts["observations"] = Observations(values, of_state)
    if "features" in about:
        columns = {
            _text(name): arrays[f"feature_{number}"].reshape(len(parts.states))
            for number, name in enumerate(about["features"])
        }
        facts["features"] = StoredFeatures(parts.states, columns)
    return replace(parts.origin, **facts)


def _listed_states(about: Mapping[str, Any], arrays: Arrays) -> dict[str, Any]:
    states, labels = tuple(map(decode, about["states"])), list(map(_text, about["labels"]))
    _require(len(states) == len(labels))
    return {"states": States(states, labels)}


def _array_states(about: Mapping[str, Any], arrays: Arrays) -> dict[str, Any]:
    names = itertools.takewhile(arrays.__contains__, map("field_{}".format, itertools.count()))
    columns, first = [arrays[name] for name in names], decode(about["first_state"])
    _require(all(c.dtype.kind in "bi" and c.shape == (len(columns[0]),) for c in columns))
    fields = first if isinstance(first, tuple) else (first,)
    _require(list(fields) == [column[0].item() for column in columns])
    return {"states": ArrayStates(first, columns)}


# For each way of storing states: the key that marks it, and the function that restores its `Parts`.
# A file can only select from this table, and never names code to run.
_READERS: dict[str, Callable[[Mapping[str, Any], Arrays], dict[str, Any]]] = {
    "queue": restore_queue,
    "first_state": _array_states,
    "states": _listed_states,
}


def _text(value: Any) -> str:
    _require(isinstance(value, str))
    return value


def _require(holds: Any) -> None:
    if not holds:
        raise ValueError("the parts of the MDP do not agree")
