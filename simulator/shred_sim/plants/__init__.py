"""The built-in plants: the three flow-control problems of the SHRED control paper ("the paper").

Stored episodes are keyed by a plant's version in `registry.py`. Change it whenever the numbers change.
"""
