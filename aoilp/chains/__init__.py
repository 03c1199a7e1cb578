"""The Markov chain of a fixed policy: its values, recurrent classes and steady state."""
