from ._approximate import approximate as approximate
from ._result import Approximation as Approximation, advice as advice
from ._rule import HEADER as HEADER, LEGEND as LEGEND, rows_of as rows_of
