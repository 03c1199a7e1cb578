"""What is asked of an MDP, and what a policy achieves under that question."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
