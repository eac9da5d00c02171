"""Timing: the control loop, when it ticks, the signals that stop it, and work in the time between ticks."""
