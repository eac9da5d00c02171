"""The agent: the program that carries out commands on a board, as root.

The agent is never installed. Each command sends a fresh copy, so it always matches the desktop, and it must
be able to manage releases of any age. It runs on the board's own Python (3.10 or newer), and may import only
the standard library, `shred_common.errors` and, during a flash, `packaging`.
"""
