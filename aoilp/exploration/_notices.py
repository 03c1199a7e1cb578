"""Warning the user at the line of their own program."""

import sys
import traceback
import warnings
from collections.abc import Iterable


def warn_of(findings: Iterable[str]) -> None:
    """Give one warning for all the findings, if there are any."""
    if text := ". Also, ".join(findings):
        modules = (
            f.f_globals.get("__name__", "") for f, _ in traceback.walk_stack(sys._getframe())
        )
        outside = (at for at, name in enumerate(modules, 1) if name.partition(".")[0] != "aoilp")
        warnings.warn(text, stacklevel=next(outside, 1))
