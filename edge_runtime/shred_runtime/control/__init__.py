"""What decides each command: sensor validation, imputation, the modes and the actuators' limits.

Nothing here has a clock or does I/O, so a live run, a replay and a simulation all give the same commands.
Start with `supervisor`, which uses the rest.
"""
