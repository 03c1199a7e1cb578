"""Ignoring a failure, so that the caller can try another way."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from aoilp.errors import SolverFailed, TimeLimitReached


@contextmanager
def suppress_solver_failure(*exempt: type[SolverFailed]) -> Iterator[None]:
    """Suppress `SolverFailed` in the block, except for `TimeLimitReached` and ``exempt``."""
    try:
        yield
    except SolverFailed as error:
        if isinstance(error, (TimeLimitReached, *exempt)):
            raise


def attempt(work: Callable[..., Any], *arguments: Any) -> Any:
    """Return ``work(*arguments)``, or None if it raises.

    A model may fail at a state or a parameter value that it was not written for.
    """
    try:
        return work(*arguments)
    except TimeLimitReached:
        raise
    except Exception:
        return None
