"""Errors, file helpers and small definitions that every other package uses.

This package imports none of the others. `errors` is also sent to a board with the install agent, before
anything is installed there, so it and this file may use only the standard library.
"""
