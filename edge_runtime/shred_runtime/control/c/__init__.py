"""The supervisor in C. The Python modules above are its reference, and tests hold it to them, mode for mode.

`sources/` has the C, `settings` takes its constants from a Python `Supervisor`, and `compiled` runs it
on Linux.
"""
