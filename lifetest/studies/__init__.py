"""Simulation studies, the comparison of samplers, and the choice of a plan."""
