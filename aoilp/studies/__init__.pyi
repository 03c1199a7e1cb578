from ._comparison import (
    Score as Score,
    long_run_rates as long_run_rates,
    problem_from as problem_from,
    score as score,
)
from ._cross_check import cross_check as cross_check
from ._grow import grow as grow, grow_family as grow_family
from ._sweep import Sweep as Sweep, sweep as sweep
