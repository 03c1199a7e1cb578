"""Work made of many solves: comparisons, cross-checks, sweeps and the paper."""
