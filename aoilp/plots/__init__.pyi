from ._curves import (
    MOST_PANELS as MOST_PANELS,
    frontier as frontier,
    sweep as sweep,
    sweep_panels as sweep_panels,
    trace as trace,
)
from ._fleet import fleet as fleet, schedule as schedule
from ._policy import actions as actions, age_distribution as age_distribution, policy as policy
from ._style import axes_or_new as axes_or_new, panel as panel, panels as panels, save as save
