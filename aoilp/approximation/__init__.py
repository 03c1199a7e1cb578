"""Shared queues too large to list: a near-optimal rule and a proven bound."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
