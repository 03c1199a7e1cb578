"""A whole solution in one file: a ZIP archive of NumPy arrays and one JSON document.

A file is marked with the lowest format version that can represent it, so that older releases of
aoilp can read it. Version 2 adds ``per``, ``growth`` and states that are stored in arrays. Version
3 adds the caps that aoilp chose for a model without any. Version 4 adds horizons, totals and
controllers.
"""

import os
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import asdict, astuple, replace
from functools import partial
from typing import Any

import numpy as np

from aoilp._runtime import checks, watch
from aoilp._runtime.lazy import Lazy
from aoilp.chains import Occupation, Values
from aoilp.errors import InvalidInput
from aoilp.io._archive import Archive, checked_floats, write_archive
from aoilp.io._files import PathLike, replacing, require_path, unreadable
from aoilp.io._stored_mdp import checked_policy, deserialize, serialize
from aoilp.mdp import MDP
from aoilp.problems import CapNotes, Problem, Score
from aoilp.reductions import (
    CRITERION_KEYS,
    criterion_in,
    delay_note_of,
    naming_caps,
    notes_on,
    pose,
    with_true_results,
)
from aoilp.solvers import Certificate, Growth, Solution, relaxed_in, score_of

FORMAT, VERSION = "aoilp solution", 4
_HEADER = "solution.json"
_OLDER_CRITERIA = ("discount", "average", "per")  # those before version 4
_OF_THE_METHOD = ("method", "backend", "solver", "warm_started", "pivots")
_FIELDS = (
    *("metric", "discount", "objective", "rates", "maximized", "budgets", "floors", "prices"),
    *("binding", *_OF_THE_METHOD),
)
_CONTROLLER_FIELDS = ("objective", "rates", "budgets", "floors", "caps", "full_knowledge")
_ERRORS_OF_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, LookupError, ValueError, TypeError),
    *(OSError, RuntimeError, AttributeError, OverflowError, SyntaxError),
)


def save(solution: Solution, path: PathLike, *, time_limit: float | None = None) -> None:
    """Write ``solution`` with its scenario and its MDP, so that `load` needs no model."""
    if not isinstance(solution, Solution):
        raise InvalidInput(
            f"save takes a Solution and then a path, not a {type(solution).__name__}"
        )
    with watch.limited(time_limit), replacing(path) as draft:
        controller, solution = solution, relaxed_in(solution)
        about_mdp, arrays = serialize(solution.mdp)
        arrays |= {
            "policy": solution.policy.probabilities,
            "occupation": solution.occupation,
            "gain": np.atleast_1d(solution._values().gain),
            "relative_values": solution._values().relative,
        }
        growth = solution.growth and asdict(solution.growth)
        newer: dict[str, Any] = {"per": solution.per, "growth": growth}
        newer = {name: value for name, value in newer.items() if value is not None}
        version = 3 if "caps" in about_mdp else 2 if newer or "first_state" in about_mdp else 1
        ending = {k: getattr(solution, k) for k in CRITERION_KEYS if k not in _OLDER_CRITERIA}
        if any(ending.values()):
            version, newer = 4, newer | ending
        newer |= {"caps": dict(solution.caps), "cap_notes": _stored_notes(solution)}
        header = {
            "format": FORMAT,
            "version": version,
            "mdp": about_mdp,
            "solution": {name: getattr(solution, name) for name in _FIELDS} | newer,
            "certificate": asdict(solution.certificate),
        }
        if controller is not solution:
            header |= {"version": 4, "controller": _true_results(controller)}
            arrays["controller_occupation"] = controller.occupation
        write_archive(draft, _HEADER, header, arrays)


def _stored_notes(solution: Solution) -> list[str | None]:
    notes = solution._cap_notes()
    return [notes.warning, notes.other_rates]


def _true_results(controller: Solution) -> dict[str, Any]:
    """Return a controller's results on the true model. The rest of the file is the belief MDP's."""
    results = {name: getattr(controller, name) for name in _CONTROLLER_FIELDS}
    growth, notes = controller.growth and asdict(controller.growth), _stored_notes(controller)
    return results | {
        "certificate": asdict(controller.certificate),
        "growth": growth,
        "cap_notes": notes,
        "note": delay_note_of(controller),
    }


def load(path: PathLike, *, time_limit: float | None = None) -> Solution:
    """Read a solution that `save` wrote. No code is run from the file."""
    require_path(path)
    if os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path):
        raise _not_a_solution(path)  # reading a pipe or a device might never end
    with watch.limited(time_limit):
        try:
            with zipfile.ZipFile(path) as file:
                archive = Archive(file, str(path))
                header = archive.json(_HEADER)
                version = header["version"] if header["format"] == FORMAT else None
                if version in range(1, VERSION + 1):
                    archive.require_memory()
                    solution = _solution(header, archive)
                    if "beliefs" in header["mdp"]:
                        return _controller(solution, header["controller"], archive)
                    return solution
                if version is not None and not version > VERSION:
                    raise ValueError("there is no such version")
        except _ERRORS_OF_DAMAGE:
            raise _refusal(path) from None
    if version is None:
        raise _not_a_solution(path)
    raise InvalidInput(
        f"{path} has format version {version}, newer than the {VERSION} of this aoilp; upgrade it"
    )


def _refusal(path: PathLike) -> InvalidInput:
    try:
        with open(path, "rb") as file:
            is_ours = _HEADER.encode() in file.read(100)
    except OSError as error:
        return unreadable(path, error)
    damaged = InvalidInput(f"{path} is cut off or damaged; copy or solve it again")
    return damaged if is_ours else _not_a_solution(path)


def _not_a_solution(path: PathLike) -> InvalidInput:
    return InvalidInput(
        f"{path} is not a saved solution; give a file written by aoilp's save or solve"
    )


def _controller(relaxed: Solution, stored: Mapping[str, Any], arrays: Archive) -> Solution:
    mdp = relaxed.mdp
    levels = {name: stored[name] for name in ("budgets", "floors")}
    occupation = checked_floats(arrays["controller_occupation"], mdp.n_pairs)
    controller = with_true_results(
        relaxed,
        pose(mdp, **(relaxed.scenario["solve"] | levels)),
        objective=stored["objective"],
        certificate=Certificate(**stored["certificate"]),
        full_knowledge=_number(stored["full_knowledge"]),
        _rates=Lazy.of(stored["rates"]),
        _occupation=Lazy(Occupation.of_dense, occupation),
        _delay_note=Lazy.of(stored.get("note") and str(stored["note"])),
    )
    return _checked(_with_caps(controller, stored))


def _solution(header: Mapping[str, Any], arrays: Archive) -> Solution:
    mdp, stored = deserialize(header["mdp"], arrays), header["solution"]
    problem, policy = _problem(mdp, stored), checked_policy(arrays["policy"], mdp)
    gain = arrays["gain"].astype(np.float64)
    relative = arrays["relative_values"].astype(np.float64, copy=False).reshape(mdp.n_states)
    values = Values(gain.item() if gain.size == 1 else gain.reshape(mdp.n_states), relative)
    occupation = Lazy(Occupation.of_dense, checked_floats(arrays["occupation"], mdp.n_pairs))
    solution = Solution(
        **{name: stored[name] for name in _OF_THE_METHOD},
        policy=policy,
        objective=stored["objective"],
        certificate=Certificate(**header["certificate"]),
        prices=stored["prices"],
        binding=tuple(stored["binding"]),
        _problem=problem,
        _rates=Lazy.of(stored["rates"]),
        _values=Lazy.of(values),
        _occupation=occupation,
        _score=Lazy(Score, problem, policy, occupation),
    )
    return _checked(_with_caps(solution, stored))


def _problem(mdp: MDP, stored: Mapping[str, Any]) -> Problem:
    """Pose the stored problem, which checks its criterion, its metrics and its constraints."""
    options = {name: stored.get(name) for name in CRITERION_KEYS}
    # A file names no criterion for the average, nor does it for a ratio, except by ``per``.
    options["average"] = all(v is None or v is False for k, v in options.items() if k != "per")
    goal = {"maximize" if stored["maximized"] else "minimize": stored["metric"]}
    problem = pose(mdp, **options, **goal, budgets=stored["budgets"], floors=stored["floors"])
    if problem.mdp is not mdp or problem.criterion != criterion_in(options):
        raise ValueError("the criterion is not the MDP's")
    return problem


def _with_caps(solution: Solution, stored: Mapping[str, Any]) -> Solution:
    caps = dict(stored.get("caps", {}))
    growth = Growth(**stored["growth"]) if stored.get("growth") else None
    notes = Lazy(score_of, solution).then(notes_on)  # an older file has none
    if "cap_notes" in stored:
        if not all(isinstance(note, str | None) for note in stored["cap_notes"]):
            raise ValueError("a note is not text")
        notes = Lazy.of(CapNotes(*stored["cap_notes"]))
    notes = notes.then(partial(naming_caps, growth=growth), caps, solution.mdp)
    return replace(solution, caps=caps, growth=growth, _cap_notes=notes)


def _checked(solution: Solution) -> Solution:
    checks.finite("objective", solution.objective)
    numbers = [*solution.rates.values(), *solution.prices.values(), *astuple(solution.certificate)]
    numbers += [solution.growth.value, solution.growth.change] if solution.growth else []
    for number in (*numbers, *solution.caps.values()):
        _number(number)
    return solution


def _number(value: object) -> float:
    if not isinstance(value, int | float):
        raise ValueError("a result is not a number")
    return value
