from ._archive import encode as encode
from ._export import export as export, pose_export as pose_export, write_export as write_export
from ._files import (
    PathLike as PathLike,
    WriteLock as WriteLock,
    ending as ending,
    make_folder as make_folder,
    replacing as replacing,
    require_writable as require_writable,
    unwritable as unwritable,
    writing_text as writing_text,
)
from ._policy_table import read_policy as read_policy, write_policy as write_policy
from ._scenario import (
    CONSTRAINT_KEYS as CONSTRAINT_KEYS,
    SOLVE_KEYS as SOLVE_KEYS,
    Scenario as Scenario,
    known_metric as known_metric,
    read_axes as read_axes,
    read_scenario as read_scenario,
    scenario_from as scenario_from,
    what_grows as what_grows,
    with_known_metrics as with_known_metrics,
)
from ._solution_file import load as load, save as save
from ._sources_table import Source as Source, read_sources as read_sources
from ._table import (
    as_cell as as_cell,
    as_text as as_text,
    read_table as read_table,
    write_rows as write_rows,
    write_table as write_table,
)
from ._text import read_text as read_text
