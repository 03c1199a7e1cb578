from ._by_lp import require_memory as require_memory
from ._certificate import Certificate as Certificate
from ._frontier import Frontier as Frontier, frontier as frontier
from ._howard import advantages as advantages, best_pairs as best_pairs
from ._live import LiveLP as LiveLP, formulate as formulate
from ._policy_iteration import PolicyIteration as PolicyIteration
from ._solution import (
    Growth as Growth,
    Solution as Solution,
    assemble_solution as assemble_solution,
    occupation_in as occupation_in,
    problem_of as problem_of,
    values_in as values_in,
)
from ._solve import solve as solve, solve_problem as solve_problem
