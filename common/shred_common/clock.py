"""The clock that times the control loop, its links and everything that waits for them.

`monotonic()` returns seconds from an arbitrary start, and never goes back. Times from it are compared across
modules, so none of them may use `time.monotonic`: on Windows before Python 3.13, that moves in steps of
15.6 ms, which is most of a period.
"""

import sys
import time

monotonic = time.perf_counter if sys.platform == "win32" else time.monotonic
