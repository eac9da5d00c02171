"""MQTT through paho: a link for the control loop, and blocking clients for other threads."""
