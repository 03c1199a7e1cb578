"""Figures. Each function draws on the matplotlib axes given, or on new ones, and returns them."""

import lazy_loader

# The stub also lists what the commands need to lay out and save a figure, which is not public.
__getattr__ = lazy_loader.attach_stub(__name__, __file__)[0]
__all__ = [
    "actions", "age_distribution", "fleet", "frontier", "policy", "schedule", "sweep", "trace",
]  # fmt: skip


def __dir__() -> list[str]:
    return __all__
