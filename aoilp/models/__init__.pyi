from ._build import build as build
from ._family import Family as Family, slip as slip
from ._parameter import REQUIRED as REQUIRED
