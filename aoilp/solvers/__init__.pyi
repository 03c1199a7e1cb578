from ._certificate import Certificate as Certificate
from ._controller import (
    delay_note_of as delay_note_of,
    relaxed_in as relaxed_in,
    with_true_results as with_true_results,
)
from ._episodes import Episodes as Episodes
from ._frontier import (
    Frontier as Frontier,
    cap_dependent_corners as cap_dependent_corners,
    frontier as frontier,
)
from ._live_lp import LiveLP as LiveLP, formulate as formulate
from ._solution import (
    Growth as Growth,
    Solution as Solution,
    assemble_solution as assemble_solution,
    occupation_in as occupation_in,
    problem_of as problem_of,
    remarks_on_caps as remarks_on_caps,
    scale_of as scale_of,
    values_in as values_in,
)
from ._solve import solve as solve, solve_problem as solve_problem
from ._truncated import solve_model as solve_model
from .iteration._policy_iteration import PolicyIteration as PolicyIteration
from .iteration._residuals import advantages as advantages, best_pairs as best_pairs
