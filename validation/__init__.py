"""Simulation studies and benchmarks. They use musci's public names only."""
