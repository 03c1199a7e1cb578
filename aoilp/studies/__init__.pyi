from ._cross_check import cross_check as cross_check
from ._grow import first_build as first_build, grow as grow, solve_as_asked as solve_as_asked
from ._sweep import Sweep as Sweep, sweep as sweep
