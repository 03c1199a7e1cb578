"""Counting what a solve does, so that tests and tuning need no clock."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from aoilp._runtime.context import setting

_counts: ContextVar[Counter[str] | None] = ContextVar("counts", default=None)


@contextmanager
def counted() -> Iterator[Counter[str]]:
    """Yield the counts of the work done in this block.

    The keys are ``improvements`` (Bellman sweeps), ``sweeps`` over one policy's chain, multigrid
    ``hierarchies`` and ``cycles``, ``orderings``, ``factorisations`` and ``columns``.
    """
    counts: Counter[str] = Counter()
    with setting(_counts, counts):
        yield counts


def add(kind: str, number: int = 1) -> None:
    if (counts := _counts.get()) is not None:
        counts[kind] += number
