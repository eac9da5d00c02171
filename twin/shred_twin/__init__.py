"""Twins: models of a rig that are fitted to its logs, and the tuning of a policy through one.

`identify` makes a `Twin`, `plant.TwinPlant` offers it wherever a plant is taken, and `improve` tunes a policy.
"""
