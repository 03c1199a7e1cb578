"""Models: the shared queue, and the protocol for models that users write."""
