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
    Evaluation as Evaluation,
    cap_notes_of as cap_notes_of,
    problem_of as problem_of,
)
from ._problem import Constraint as Constraint, Problem as Problem
from ._score import CapNotes as CapNotes, Score as Score
from ._wording import (
    cap_check as cap_check,
    goal_text as goal_text,
    objective_text as objective_text,
    outcome_report as outcome_report,
    rates_table as rates_table,
    restriction_note as restriction_note,
    restriction_text as restriction_text,
)
