"""Keeps LiteRT's notice that it uses XNNPACK off the terminal.

Native code writes the notice to file descriptor 2, once in a process, and Python has no setting for it. So a
tiny graph is loaded first, with that descriptor diverted. Real graphs are never loaded so, and whatever the
interpreter has to say about them is shown, even if it then crashes.
"""

import os
import tempfile
import threading
from contextlib import suppress
from functools import cache
from typing import Any

NOTICE = b"INFO: Created TensorFlow Lite XNNPACK delegate for CPU."
# A TFLite flatbuffer of schema version 3, with one RELU between two float32 scalars.
TINY_GRAPH = bytes.fromhex(
    "1800000054464c3300000e00140010000c000800000004000e00000010000000180000009400000003000000"
    "010000000400000084ffffff01000000100000000c00140010000c00080004000c000000100000003c000000"
    "4000000044000000010000001000000000000a000c000000080004000a000000080000000c00000001000000"
    "01000000010000000000000001000000010000000100000000000000020000001000000004000000fcffffff"
    "040004000400000001000000100000000c000c000b000000000004000c0000001300000000000013"
)
STDERR = 2

_diverting = threading.Lock()


@cache
def discard_notice(module: Any) -> None:
    """Have this interpreter module write its notice unseen. If that cannot be done, it is merely shown."""
    with (
        _diverting,
        suppress(OSError, RuntimeError, ValueError),
        os.fdopen(os.dup(STDERR), "wb") as stderr,
        tempfile.TemporaryFile() as captured,
    ):
        os.dup2(captured.fileno(), STDERR)
        try:
            module.Interpreter(model_content=TINY_GRAPH, num_threads=1).allocate_tensors()
        finally:
            os.dup2(stderr.fileno(), STDERR)
            captured.seek(0)
            stderr.writelines(line for line in captured if line.strip() != NOTICE)  # such as another thread's
