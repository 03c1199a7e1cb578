from ._backends import BACKENDS as BACKENDS, load_backend as load_backend
from ._formulation import (
    METHODS as METHODS,
    Formulation as Formulation,
    Point as Point,
    state_sums as state_sums,
)
from ._highs import solve_with_highs as solve_with_highs
from ._problem import Constraint as Constraint, Problem as Problem, pose as pose
from ._program import (
    Basis as Basis,
    LinearProgram as LinearProgram,
    LPResult as LPResult,
    LPStatus as LPStatus,
)
from ._scores import (
    PROBLEM_KEYS as PROBLEM_KEYS,
    Score as Score,
    SettledPolicy as SettledPolicy,
    long_run_rates as long_run_rates,
    long_run_with_note as long_run_with_note,
    problem_from as problem_from,
    score as score,
    settled as settled,
    settled_baseline as settled_baseline,
)
