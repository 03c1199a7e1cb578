"""Hidden state: a partially observable MDP, as a series of MDPs on beliefs."""
