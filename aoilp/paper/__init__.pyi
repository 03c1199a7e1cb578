from ._claims import SCOPE as SCOPE, as_markdown as as_markdown, judge as judge
from ._experiments import Experiments as Experiments
