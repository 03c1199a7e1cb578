from ._rule import Rule as Rule
from ._simplify import simplify as simplify
from ._thresholds import Thresholds as Thresholds, thresholds as thresholds
