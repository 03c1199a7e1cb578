"""A finite horizon, as an MDP whose states include the slot."""
