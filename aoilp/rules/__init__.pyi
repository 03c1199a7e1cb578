from ._optimum import Optimum as Optimum
from ._rule import (
    ENDINGS as ENDINGS,
    Rule as Rule,
    listing_of as listing_of,
    search_note as search_note,
)
from ._simplify import simplify as simplify
from ._threshold_table import (
    Thresholds as Thresholds,
    rows_of_table as rows_of_table,
    verdict_of as verdict_of,
)
from ._thresholds import thresholds as thresholds
from ._tree import (
    Condition as Condition,
    Fallback as Fallback,
    Leaf as Leaf,
    Quantity as Quantity,
    Split as Split,
)
