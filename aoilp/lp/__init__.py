"""The two linear programs of an MDP, and the back ends that solve them."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
