from ._simulate import Estimate as Estimate, Simulation as Simulation, simulate as simulate
