from ._approximate import approximate as approximate
from ._result import Approximation as Approximation, advice as advice
