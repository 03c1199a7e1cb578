"""Exactly optimal status-update policies, by linear programming.

The public interface is the names in ``__all__`` and the module `aoilp.plots`. Each package lists
what it offers in its ``__init__.pyi`` and imports it on first use, so that ``import aoilp`` loads
no solver. What the other packages offer to one another is private.
"""

import lazy_loader

__version__ = "0.2.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
