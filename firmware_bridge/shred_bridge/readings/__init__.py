"""Hold the values that links deliver until the control loop takes them, each in its own step."""
