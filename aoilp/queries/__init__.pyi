from ._evaluate import evaluate as evaluate, score_with_warning as score_with_warning
from ._formulate import LiveLP as LiveLP, formulate as formulate
from ._frontier import frontier as frontier
from ._solve import solve as solve
from ._steady_state import (
    RecurrentClass as RecurrentClass,
    SteadyState as SteadyState,
    steady_state as steady_state,
)
