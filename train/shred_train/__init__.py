"""From demonstrations to a trained policy and forecaster. Internal."""
