from ._criterion import (
    Average as Average,
    Criterion as Criterion,
    Discounted as Discounted,
    Ending as Ending,
    Episode as Episode,
    never_ending as never_ending,
    too_large as too_large,
)
from ._evaluation import (
    Answer as Answer,
    CapNotes as CapNotes,
    Evaluation as Evaluation,
    Score as Score,
    cap_check as cap_check,
    goal_text as goal_text,
    objective_text as objective_text,
    outcome_report as outcome_report,
    problem_of as problem_of,
    rates_table as rates_table,
    restriction_note as restriction_note,
    restriction_text as restriction_text,
)
from ._problem import Constraint as Constraint, Problem as Problem
