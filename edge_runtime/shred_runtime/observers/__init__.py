"""Observers: what is told of each tick after its command has left, and has no say in it.

`base` has the interface. The recorder (`records`) and telemetry (`telemetry`) are observers too.
"""
