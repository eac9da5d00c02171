"""Formats, result types and checks that the desktop, the agent and the service have in common.

The agent imports all but `rig_secrets` and `runtime_checks`, so the others may use only the standard library.
"""
