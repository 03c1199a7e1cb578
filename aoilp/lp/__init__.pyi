from ._backends import BACKENDS as BACKENDS, load_backend as load_backend
from ._formulation import (
    METHODS as METHODS,
    Formulation as Formulation,
    Point as Point,
    state_sums as state_sums,
)
from ._highs import solve_with_highs as solve_with_highs, translate as translate
from ._problem import Bound as Bound, Problem as Problem, pose as pose
from ._program import (
    Basis as Basis,
    LinearProgram as LinearProgram,
    Outcome as Outcome,
    Status as Status,
)
