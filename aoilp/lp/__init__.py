"""The two linear programs of an MDP, and the back ends that solve them."""
