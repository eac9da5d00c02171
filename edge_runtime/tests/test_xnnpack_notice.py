"""LiteRT's notice stays off the terminal, and nothing else does."""

import os
import subprocess
import sys

from shred_runtime.inference.engines.xnnpack_notice import NOTICE, discard_notice
from testkit.factories.models import random_bundle


def test_a_new_process_loads_litert_in_silence_and_still_has_its_stderr(tmp_path):
    random_bundle(hidden=8, decoder=(8,))[1].write(tmp_path / "policy.shred")
    script = (
        "import os, shred_edge; shred_edge.Controller.load('policy.shred', engine='litert');"
        "os.write(2, b'heard')"
    )

    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, check=True)

    assert done.stderr == b"heard"


def test_anything_else_that_the_interpreter_writes_is_passed_on_even_if_it_fails(capfd):
    class Module:
        class Interpreter:
            def __init__(self, **_):
                os.write(2, NOTICE + b"\nERROR: no memory\n")
                raise RuntimeError

    discard_notice(Module)
    os.write(2, b"later\n")

    assert capfd.readouterr().err == "ERROR: no memory\nlater\n"
