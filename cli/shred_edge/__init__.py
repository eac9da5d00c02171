"""Learned feedback control from sparse sensors."""
