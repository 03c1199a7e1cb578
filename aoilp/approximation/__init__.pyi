from ._approximate import Approximation as Approximation, approximate as approximate
