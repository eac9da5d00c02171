"""Twins: models of a rig that are fitted to its logs, and the tuning of a policy through one.

`identify` makes a `Twin`, `plant.TwinPlant` offers it as a plant, and `improve` tunes a policy.
"""
