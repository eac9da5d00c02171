"""Simulation: plants and their experts, training data, sensor faults, and a plant behind real links.

Start with `plant.py`. Only `Plant` and `Planner` are public, through `shred_edge`.
"""
