"""A policy as C. `codegen` writes it for a microcontroller, and on Linux the runtime compiles and calls it.

Start at `program`, which calls the rest in order:

- `int8` chooses the layers to quantise.
- `graph` traces the step equations, and `statements` writes that trace as C functions.
- `constants` holds the numbers that those functions read.
- `library` compiles a program for this machine, and loads it.

The C that is written by hand is in `sources/`.
"""
