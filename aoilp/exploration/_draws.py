"""Noticing that a user's code draws random numbers, by watching the generators that it can reach.

A second call seldom reveals a rare event, but every draw changes its generator's state.
"""

import gc
import os
import pickle
import random
import sys
from collections.abc import Callable, Iterator
from itertools import islice
from types import CodeType, FrameType, FunctionType, ModuleType
from typing import Any

import numpy as np

from aoilp._runtime.failures import attempt

_GENERATORS = (random.Random, np.random.BitGenerator)
# These keep the walk short where a model holds large tables.
_MOST_OBJECTS, _MOST_PARTS = 2_000, 200
# A class from `dataclasses.make_dataclass` may claim to be in the module types.
_LIBRARIES = {"aoilp", "numba", "numpy", "scipy", *sys.stdlib_module_names} - {"types"}


class Draws:
    """Watches the global generators of Python and NumPy, and those that ``owners`` can reach."""

    def __init__(self, *owners: Any) -> None:
        own = [each for each in reachable(*owners) if isinstance(each, _GENERATORS)]
        own = [each for each in own if not isinstance(each, random.SystemRandom)]  # it has no state
        self._generators = [random, np.random.get_bit_generator(), *own]  # type: ignore[attr-defined]
        self._first_states = self._present_states()

    @property
    def were_made(self) -> bool:
        return self._have_moved_from(self._first_states)

    def twice(self, ask: Callable[[], Any]) -> tuple[Any, Any, bool]:
        """Return two answers, and whether the second drew random numbers.

        The first may fill a cache or set a seed. The draws are then taken back, so that a seeded
        program keeps its results.
        """
        before, first = self._present_states(), attempt(ask)
        between = self._present_states()
        second, is_unseeded = _noting_entropy(ask)
        has_drawn = is_unseeded or self._have_moved_from(between)
        for each, state in zip(self._generators, before, strict=True):
            if isinstance(each, np.random.BitGenerator):
                each.state = state
            else:
                each.setstate(state)
        return first, second, has_drawn

    def _have_moved_from(self, states: list[Any]) -> bool:
        return pickle.dumps(states) != pickle.dumps(self._present_states())  # they hold arrays

    def _present_states(self) -> list[Any]:
        return [
            each.state if isinstance(each, np.random.BitGenerator) else each.getstate()
            for each in self._generators
        ]


def _noting_entropy(ask: Callable[[], Any]) -> tuple[Any, bool]:
    """Return the answer, and whether it used the system's randomness, as a new generator does."""
    is_used = False

    def note(frame: FrameType, event: str, function: Any) -> None:
        nonlocal is_used
        is_seeding = event == "call" and frame.f_code is random.Random.seed.__code__
        is_used |= function is os.urandom or (is_seeding and frame.f_locals["a"] is None)

    if sys.getprofile():  # a profiler is running, and must not be displaced
        return attempt(ask), False
    sys.setprofile(note)
    try:
        return attempt(ask), is_used
    finally:
        sys.setprofile(None)


def reachable(*owners: Any) -> Iterator[Any]:
    """Yield the user's objects, functions and code that these can reach, nearest first."""
    found, seen = list(owners), set(map(id, owners))
    for each in islice(found, _MOST_OBJECTS):  # the list grows during the loop
        yield each
        for part in _parts(each)[:_MOST_PARTS]:
            if id(part) not in seen and not isinstance(part, int | float | str):
                seen.add(id(part))
                found.append(part)


def _parts(whole: Any) -> list[Any]:
    if isinstance(whole, ModuleType):
        return [] if _is_library(whole.__name__) else [vars(whole)]
    if isinstance(whole, type):
        return [] if _is_library(whole.__module__) else [*vars(whole).values(), *whole.__bases__]
    if not isinstance(whole, FunctionType):
        is_table = isinstance(whole, list | tuple | set | dict) and len(whole) > _MOST_OBJECTS
        return [] if is_table else [type(whole), *gc.get_referents(whole)]
    parts: list[Any] = [whole.__closure__, whole.__defaults__, whole.__kwdefaults__]
    if not _is_library(whole.__module__):
        for code in _with_inner_code(whole.__code__):
            parts += [code, *map(whole.__globals__.get, code.co_names)]
    return parts


def _with_inner_code(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _with_inner_code(constant)


def _is_library(module: str | None) -> bool:
    return str(module).partition(".")[0] in _LIBRARIES
