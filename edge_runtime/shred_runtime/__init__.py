"""The runtime: all that runs a trained policy, on a board or a desktop. Internal, but for `Controller`.

From the bottom up: `bundle` reads the policy's file, `inference` runs its networks, `control` decides each
command, and `realtime` ticks it against a rig. `observers`, `records` and `telemetry` follow the ticks.
`session` assembles all of these into a run.
"""
