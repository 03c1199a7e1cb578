from ._chain import (
    chain_for as chain_for,
    finite_problem as finite_problem,
    in_the_long_run as in_the_long_run,
    refusal_of as refusal_of,
    score as score,
    solve_posed as solve_posed,
)
from ._pose import (
    CRITERION_KEYS as CRITERION_KEYS,
    PROBLEM_KEYS as PROBLEM_KEYS,
    criterion_in as criterion_in,
    first_build as first_build,
    pose as pose,
    pose_any_objective as pose_any_objective,
    pose_for_policy as pose_for_policy,
    require_fit as require_fit,
)
from ._reduction import Advantages as Advantages
from ._restarts import restarting as restarting
from .caps._cap import Cap as Cap, chosen_caps as chosen_caps
from .caps._detection import (
    cap_parameters as cap_parameters,
    caps_of as caps_of,
    pairs_at_caps as pairs_at_caps,
)
from .caps._growth import (
    CapGrowth as CapGrowth,
    DoesNotSettle as DoesNotSettle,
    Measurement as Measurement,
)
from .caps._ladder import Rung as Rung
from .caps._other_caps import (
    numbers_in as numbers_in,
    with_higher_own_caps as with_higher_own_caps,
    with_other_chosen_caps as with_other_chosen_caps,
)
from .caps._parameters import size_of as size_of
from .caps._reduction import Baseline as Baseline, with_open_caps as with_open_caps
from .caps._visits import Visits as Visits, visits_in as visits_in
from .caps._warnings import (
    cap_remarks as cap_remarks,
    cap_warning as cap_warning,
    caps_text as caps_text,
    long_run_note as long_run_note,
    naming_caps as naming_caps,
    notes_on as notes_on,
)
from .hidden._beliefs import BeliefMDP as BeliefMDP, Beliefs as Beliefs, on_beliefs as on_beliefs
from .hidden._reduction import (
    observed_features as observed_features,
    with_full_knowledge as with_full_knowledge,
)
from .hidden._solution import delay_note_of as delay_note_of, with_true_results as with_true_results
from .horizon._timed_mdp import (
    Clock as Clock,
    TimedMDP as TimedMDP,
    horizon_in_labels as horizon_in_labels,
)
