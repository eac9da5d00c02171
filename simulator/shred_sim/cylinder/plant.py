"""`CylinderWake` under its name in the first release, for users' plants that derive from it."""

from shred_sim.plants.cylinder.plant import CylinderWake

__all__ = ["CylinderWake"]
