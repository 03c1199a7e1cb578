from ._chain import (
    Chain as Chain,
    Region as Region,
    chain_in as chain_in,
    chain_of as chain_of,
    chain_within as chain_within,
)
from ._evaluation import (
    Occupation as Occupation,
    Values as Values,
    effective_horizon as effective_horizon,
    long_run_occupation as long_run_occupation,
    occupation_of as occupation_of,
    occupation_on as occupation_on,
    values_of as values_of,
)
from ._graph import (
    EndComponents as EndComponents,
    almost_surely_reaching as almost_surely_reaching,
    bare_mdp as bare_mdp,
    can_reach as can_reach,
    end_components as end_components,
    leaving as leaving,
    quotient_mdp as quotient_mdp,
    reached_from_start as reached_from_start,
    with_pairs as with_pairs,
    within_states as within_states,
)
from ._long_run import (
    LongRun as LongRun,
    as_graph as as_graph,
    classes_by_networkx as classes_by_networkx,
    periods as periods,
)
from ._probable import ProbableStates as ProbableStates
from .equations._cycles import Cycles as Cycles
from .equations._evaluators import ChainMatrix as ChainMatrix, EvaluatorChooser as EvaluatorChooser
from .equations._krylov import LONG_ROW as LONG_ROW, has_runs as has_runs
from .equations._linear import solve_leaky as solve_leaky, split as split
from .equations._ordering import (
    SWEEP_WORK as SWEEP_WORK,
    SymbolicAnalysis as SymbolicAnalysis,
    SymbolicFactorization as SymbolicFactorization,
)
from .equations._systems import (
    GOOD_REDUCTION as GOOD_REDUCTION,
    EvaluatorStatus as EvaluatorStatus,
    Residual as Residual,
    System as System,
)
