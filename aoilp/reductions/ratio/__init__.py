"""Long-run ratios, for steps of unequal length (semi-Markov decision processes)."""
