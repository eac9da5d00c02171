"""Tuning a policy through a twin. `tune` has the steps."""
