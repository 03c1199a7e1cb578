from ._joint import joint as joint
from ._schedule import Plan as Plan, schedule as schedule
from ._whittle import Indices as Indices, whittle as whittle
