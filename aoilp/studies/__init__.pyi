from ._comparison import (
    Score as Score,
    baseline_scores as baseline_scores,
    long_run_rates as long_run_rates,
    problem_from as problem_from,
    score as score,
)
from ._cross_check import cross_check as cross_check
from ._grow import grow as grow
from ._sweep import Sweep as Sweep, sweep as sweep
