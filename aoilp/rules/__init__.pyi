from ._rule import ENDINGS as ENDINGS, Rule as Rule, listing_of as listing_of
from ._simplify import simplify as simplify
from ._thresholds import Thresholds as Thresholds, thresholds as thresholds
from ._tree import (
    Condition as Condition,
    Fallback as Fallback,
    Leaf as Leaf,
    Quantity as Quantity,
    Split as Split,
    Tree as Tree,
)
