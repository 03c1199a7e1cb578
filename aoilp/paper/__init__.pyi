from ._claims import SCOPE as SCOPE, judge as judge
from ._experiments import Experiments as Experiments
from ._folder import file_names as file_names, write_study as write_study
