"""Bytes to named readings and commands to bytes: serial, MQTT and the rig file. Internal."""
