"""Timing: the control loop, when it ticks, and the signals that stop it."""
