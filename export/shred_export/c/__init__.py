"""A bundle as C99 files for a microcontroller. Start at `controller`.

The network and the supervisor come from the runtime (`shred_runtime.inference.c`, `shred_runtime.control.c`),
which runs the same C on Linux. This package adds the public functions, the self-test and the Arduino library.
"""
