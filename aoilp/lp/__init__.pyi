from ._backends import (
    BACKENDS as BACKENDS,
    Basis as Basis,
    LinearProgram as LinearProgram,
    LPResult as LPResult,
    LPStatus as LPStatus,
    load_backend as load_backend,
)
from ._formulation import (
    METHODS as METHODS,
    Formulation as Formulation,
    Point as Point,
    state_sums as state_sums,
)
from ._highs import solve_with_highs as solve_with_highs
