"""Times TFLite Micro, in a Python of its own. Usage: MODEL.tflite INPUTS.npy COMMANDS.npy SECONDS.

It prints the median time of `invoke`, less that of a call that computes nothing.
"""

import sys
import timeit

import numpy as np
from tflite_micro import runtime

interpreter = runtime.Interpreter.from_file(sys.argv[1], arena_size=1 << 20)
state, commands = [np.zeros(interpreter.get_input_details(1)["shape"], np.float32)] * 2, []
for row in np.load(sys.argv[2]):
    for index, value in enumerate([row[None], *state]):
        interpreter.set_input(value, index)
    interpreter.invoke()
    command, *state = (interpreter.get_output(index).copy() for index in range(3))
    commands.append(command[0])
np.save(sys.argv[3], commands)

turns = max(round(float(sys.argv[4]) / timeit.timeit(interpreter.invoke, number=100)), 3)
taken, empty = (
    np.median(timeit.repeat(f, number=100, repeat=turns)) for f in (interpreter.invoke, lambda: None)
)
print((taken - empty) / 100)
