from ._build import build as build
from ._family import Family as Family, slip as slip
from ._members import described as described, parameters_of as parameters_of
from ._parameter import REQUIRED as REQUIRED
from ._protocol import Builder as Builder, Model as Model, Rules as Rules, Simulator as Simulator
