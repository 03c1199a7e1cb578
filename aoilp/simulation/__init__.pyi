from ._environment import environment as environment
from ._intervals import (
    BATCHES as BATCHES,
    CONFIDENCE as CONFIDENCE,
    Estimate as Estimate,
    batch_means as batch_means,
    scaled_estimate as scaled_estimate,
)
from ._result import Settings as Settings, Simulation as Simulation
from ._simulate import simulate as simulate, simulated as simulated
