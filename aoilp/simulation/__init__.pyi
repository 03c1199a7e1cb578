from ._environment import environment as environment
from ._intervals import BATCHES as BATCHES, Estimate as Estimate, batch_means as batch_means
from ._result import Settings as Settings, Simulation as Simulation
from ._simulate import simulate as simulate, simulated as simulated
