"""Meshes, finite-element flow solvers and an optimiser, shared by the built-in plants."""
