"""A whole solution in one file: a ZIP archive of NumPy arrays and one JSON document."""

import json
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from aoilp._runtime import watch
from aoilp._runtime.lazy import Lazy
from aoilp.chains import Occupation, Values
from aoilp.errors import InvalidInput
from aoilp.io import _plain as plain
from aoilp.io._files import PathLike, replacing, unreadable
from aoilp.mdp import MDP, Origin, Parts, Policy, States, amended, origin_of, unchecked_policy
from aoilp.shared_queue import QueueStates, SharedQueue, with_model
from aoilp.solvers import Certificate, Solution, assemble_solution, values_in

FORMAT, VERSION = "aoilp solution", 1
_HEADER = "solution.json"
_FIELDS = (
    *("metric", "discount", "objective", "rates", "maximized", "budgets", "floors", "prices"),
    *("binding", "method", "backend", "solver", "warm_started", "pivots"),
)
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, LookupError, ValueError, TypeError)

Arrays = Mapping[str, NDArray[Any]]


def save(solution: Solution, path: PathLike) -> None:
    """Write ``solution`` with its scenario and its MDP, so that `load` needs no model."""
    if not isinstance(solution, Solution):
        raise InvalidInput(
            f"save takes a Solution and then a path, not a {type(solution).__name__}"
        )
    about_mdp, arrays = _taken_apart(solution.mdp)
    arrays |= {
        "policy": solution.policy.probabilities,
        "occupation": solution.occupation,
        "gain": np.atleast_1d(values_in(solution).gain),
        "relative_values": values_in(solution).relative,
    }
    header = {
        "format": FORMAT,
        "version": VERSION,
        "mdp": about_mdp,
        "solution": {name: getattr(solution, name) for name in _FIELDS},
        "certificate": asdict(solution.certificate),
    }
    with (
        replacing(path) as draft,
        zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.writestr(_HEADER, json.dumps(header))
        for name, array in arrays.items():
            watch.checkpoint(f"Saving {name}")
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def load(path: PathLike) -> Solution:
    """Read a solution that `save` wrote. No code is run from the file."""
    try:
        with zipfile.ZipFile(path) as archive:
            header = json.loads(archive.read(_HEADER))
            is_ours = header["format"] == FORMAT
            version = header["version"]
            if is_ours and version == VERSION:
                members = [name for name in archive.namelist() if name.endswith(".npy")]
                return _solution(header, {name[:-4]: _array(archive, name) for name in members})
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise unreadable(path, error) from None
    except (*_DAMAGE, OSError, RuntimeError, AttributeError):
        with open(path, "rb") as file:
            if _HEADER.encode() in file.read(100):
                raise InvalidInput(
                    f"{path} is cut off or damaged; copy or solve it again"
                ) from None
        is_ours = False
    if not is_ours:
        raise InvalidInput(
            f"{path} is not a saved solution; give a file written by aoilp's save or solve"
        )
    raise InvalidInput(
        f"{path} has format version {version}, newer than the {VERSION} of this aoilp; upgrade it"
    )


def _taken_apart(mdp: MDP) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
    arrays = {
        "pair_state": mdp.pair_state,
        "pair_action": mdp.pair_action,
        "indptr": mdp.transitions.indptr,
        "indices": mdp.transitions.indices,
        "probabilities": mdp.transitions.data,
        "start": mdp.start,
        **{f"metric_{number}": amounts for number, amounts in enumerate(mdp.metrics.values())},
        **{
            f"baseline_{n}": policy.probabilities for n, policy in enumerate(mdp.baselines.values())
        },
    }
    about = {
        "model": origin_of(mdp).name,
        "parameters": {
            name: plain.encode(value) for name, value in origin_of(mdp).parameters.items()
        },
        "restriction": origin_of(mdp).restriction,
        "metrics": list(mdp.metrics),
        "baselines": list(mdp.baselines),
        "actions": [plain.encode(action) for action in mdp.actions],
    }
    if isinstance(mdp.states, QueueStates):
        about["queue"], arrays["queue_states"] = asdict(mdp.model), mdp.states.rows_of()
    elif not isinstance(mdp.states._items, range):
        about["states"] = [plain.encode(state) for state in mdp.states]
        about["labels"] = list(mdp.states.all_labels())
    return about, arrays


def _array(archive: zipfile.ZipFile, name: str) -> NDArray[Any]:
    watch.checkpoint(f"Loading {name}")
    with archive.open(name) as member:
        return np.lib.format.read_array(member, allow_pickle=False)


def _solution(header: Mapping[str, Any], arrays: Arrays) -> Solution:
    mdp = _mdp(header["mdp"], arrays)
    gain, relative = arrays["gain"], _floats(arrays, "relative_values", mdp.n_states)
    fields = {name: header["solution"][name] for name in _FIELDS}
    return assemble_solution(
        rates=Lazy.of(fields.pop("rates")),
        binding=tuple(fields.pop("binding")),
        **fields,
        policy=_policy(arrays["policy"], mdp),
        certificate=Certificate(**header["certificate"]),
        occupation=Lazy(Occupation.of_dense, _floats(arrays, "occupation", mdp.n_pairs)),
        values=Lazy(Values, float(gain[0]) if len(gain) == 1 else gain, relative),
    )


def _mdp(about: Mapping[str, Any], arrays: Arrays) -> MDP:
    model = SharedQueue(**about["queue"]) if "queue" in about else None
    states = States(range(len(arrays["start"])))
    if model:
        states = QueueStates.from_rows(model, arrays["queue_states"])
    elif "states" in about:
        states = States(tuple(map(plain.decode, about["states"])), about["labels"])
    actions, owners = tuple(map(plain.decode, about["actions"])), arrays["pair_state"]
    layout = (arrays["probabilities"], arrays["indices"], arrays["indptr"])
    transitions = sparse.csr_array(layout, shape=(len(owners), len(states)), dtype=np.float64)
    # The kernels do not check their indices.
    transitions.check_format(full_check=True)
    counts = np.bincount(owners)
    if not np.diff(transitions.indptr).all():
        raise ValueError
    if (
        len(counts) != len(states)
        or not counts.all()
        or arrays["pair_action"].max() >= len(actions)
    ):
        raise ValueError
    metrics = {
        k: _floats(arrays, f"metric_{n}", len(owners)) for n, k in enumerate(about["metrics"])
    }
    start = _floats(arrays, "start", len(states))
    mdp = MDP(Parts(states, actions, owners, arrays["pair_action"], transitions, metrics, start))
    if model:
        mdp = with_model(mdp, model)
    parameters = {name: plain.decode(value) for name, value in about["parameters"].items()}
    baselines = {
        name: partial(_policy, arrays[f"baseline_{number}"])
        for number, name in enumerate(about["baselines"])
    }
    origin = Origin(model, about["model"], parameters, about["restriction"])
    return amended(mdp, baselines=baselines, origin=origin)


def _policy(probabilities: NDArray[Any], mdp: MDP) -> Policy:
    Policy(mdp, probabilities)  # checks them, but would also change their last digits
    return unchecked_policy(mdp, probabilities.astype(np.float64, copy=False))


def _floats(arrays: Arrays, name: str, size: int) -> NDArray[np.float64]:
    return arrays[name].astype(np.float64, copy=False).reshape(size)
