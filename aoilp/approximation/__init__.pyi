from ._approximate import approximate as approximate
from ._result import Approximation as Approximation, advice as advice
from ._thresholds import LEGEND as LEGEND, table_of as table_of
