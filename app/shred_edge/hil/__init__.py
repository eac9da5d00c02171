"""Hardware in the loop (HIL): the real runtime controls a simulated plant, over real links.

`runner` plays and scores the episodes, `testbed` sets up the broker and the links, and `targets` starts the
controller, either here or on a board.
"""
