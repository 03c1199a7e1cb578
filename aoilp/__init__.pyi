from . import plots as plots
from .approximation import Approximation as Approximation, approximate as approximate
from .errors import (
    AoilpError as AoilpError,
    Infeasible as Infeasible,
    InvalidInput as InvalidInput,
    ModelTooLarge as ModelTooLarge,
    NoStationaryPolicy as NoStationaryPolicy,
    SolverFailed as SolverFailed,
    TimeLimitReached as TimeLimitReached,
)
from .exploration import explore as explore
from .fleets import (
    Indices as Indices,
    Plan as Plan,
    joint as joint,
    schedule as schedule,
    whittle as whittle,
)
from .io import (
    export as export,
    load as load,
    read_policy as read_policy,
    save as save,
    write_policy as write_policy,
)
from .mdp import MDP as MDP, Policy as Policy
from .models import build as build
from .problems import Evaluation as Evaluation
from .queries import (
    LiveLP as LiveLP,
    RecurrentClass as RecurrentClass,
    SteadyState as SteadyState,
    evaluate as evaluate,
    formulate as formulate,
    frontier as frontier,
    solve as solve,
    steady_state as steady_state,
)
from .rules import (
    Rule as Rule,
    Thresholds as Thresholds,
    simplify as simplify,
    thresholds as thresholds,
)
from .shared_queue import QueueState as QueueState, SharedQueue as SharedQueue
from .simulation import (
    Estimate as Estimate,
    Simulation as Simulation,
    environment as environment,
    simulate as simulate,
)
from .solvers import (
    Certificate as Certificate,
    Frontier as Frontier,
    Growth as Growth,
    Solution as Solution,
)
from .studies import Sweep as Sweep, grow as grow, sweep as sweep

__version__: str
