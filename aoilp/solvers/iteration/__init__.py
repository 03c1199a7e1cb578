"""Policy iteration for one cost, and the bounds that prove its result."""
