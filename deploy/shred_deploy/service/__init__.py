"""The jobs that run on a board as the unprivileged user, in a release's own environment.

`run`, `safe`, `selftest` and `doctor` are started by module name (see `__main__`), so those names are fixed.
"""
