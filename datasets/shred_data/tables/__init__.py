"""Logs as people save them, read into steps of one period. It needs nothing from the desktop extra."""
