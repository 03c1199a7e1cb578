from ._certificate import Certificate as Certificate, Proof as Proof
from ._certified_solver import CertifiedSolver as CertifiedSolver
from ._methods import Method as Method, require_memory as require_memory, solve_core as solve_core
from ._solution import (
    Controller as Controller,
    Growth as Growth,
    Solution as Solution,
    carried_over as carried_over,
    occupation_in as occupation_in,
    relaxed_in as relaxed_in,
    scale_of as scale_of,
    score_of as score_of,
    solution_of as solution_of,
    uncertified as uncertified,
)
from ._tolerance_shares import ToleranceShares as ToleranceShares
from .constraints._column_generation import UnboundedRatio as UnboundedRatio
from .constraints._frontier import (
    CornerWarnings as CornerWarnings,
    Frontier as Frontier,
    LazyPolicies as LazyPolicies,
    trace_core as trace_core,
)
from .constraints._recovery import policy_from as policy_from
from .iteration._bellman import Accuracy as Accuracy, backward_pass as backward_pass
from .iteration._policy_iteration import PolicyIteration as PolicyIteration
from .iteration._residuals import advantages as advantages, best_pairs as best_pairs
from .iteration._shortest_path import ShortestPath as ShortestPath
