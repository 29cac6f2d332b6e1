"""Seeded simulations with a known answer, for examples and tests."""

from nipype_reml.engine.noise.arma.simulation import arma_noise
from nipype_reml.simulate.bids import write_bids
from nipype_reml.simulate.example import Example, simulate_example

__all__ = ["Example", "arma_noise", "simulate_example", "write_bids"]
