"""Finite MDPs and their policies. Nothing here knows of queues."""
