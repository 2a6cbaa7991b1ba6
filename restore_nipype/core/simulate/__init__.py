"""Diffusion scans of an analytic head, with known truth, for the demo and the tests."""

from restore_nipype.core.simulate.scanner import Simulation, simulate
from restore_nipype.core.simulate.scenario import DEMO, Scenario, protocol

__all__ = ["DEMO", "Scenario", "Simulation", "protocol", "simulate"]
