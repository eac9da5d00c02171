"""Telemetry: the messages that a running controller publishes for `shred-edge monitor`."""
