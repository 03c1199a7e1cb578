"""The chain of reductions from any problem to the one that the solvers take."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
