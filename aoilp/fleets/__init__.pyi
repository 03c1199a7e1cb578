from ._fleet import with_all_metrics as with_all_metrics
from ._indices import Indices as Indices
from ._joint import joint as joint
from ._plan import Plan as Plan
from ._schedule import schedule as schedule
from ._whittle import whittle as whittle
