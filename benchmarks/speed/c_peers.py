"""One recurrent policy at three sizes: as our C, and as the source of each other library that can run it.

Our step also scales the readings, replaces missing ones, forecasts the next and limits the command. The peers
run the LSTM and its decoder alone, and without the inputs that flag missing readings.
"""

import subprocess
from pathlib import Path

import numpy as np
import onnx
from onnx import TensorProto, helper

from shred_common.arrays import Float32
from shred_common.metrics import relative_l2
from shred_export.c.controller import GeneratedController
from shred_export.onnx.trace import IR_VERSION, OPSET, Symbol, Tracer
from shred_runtime.inference.c.constants import array_literal
from shred_runtime.inference.encoders import equations_for
from testkit.factories.models import bundle_of, random_stateful_model

SOURCES = Path(__file__).with_name("sources")
# Sensors, LSTM units, decoder and commands. The first two are as training shapes them, and the last has the
# paper's decoder.
SHAPES = [(4, 12, (16, 16), 2), (6, 50, (66, 66), 32), (6, 98, (350, 400), 32)]
STEPS = 256
EIGEN = ["-I/usr/include/eigen3", "-DRTNEURAL_USE_EIGEN=1", "-DEIGEN_STACK_ALLOCATION_LIMIT=0"]


class Contest:
    """One policy, written into a folder of its own.

    Attributes:
        sources: For each way to run it, the compiler's arguments. Each defines the functions of `policy.h`.
    """

    def __init__(self, shape: tuple, work: Path, rtneural: Path | None, python: Path | None) -> None:
        model = random_stateful_model(*shape)
        self.bundle, self._hidden = bundle_of(model), shape[1]
        self.title = f"{self.bundle.count_weights():,} weights"
        self.readings = np.random.default_rng(2).normal(size=(STEPS, shape[0])).astype(np.float32)
        self._exact = model.trace(self.readings.astype(np.float64))[0]
        self.folder = folder = work / str(self.bundle.count_weights())
        folder.mkdir(exist_ok=True)
        for name, text in GeneratedController(self.bundle, None, "float32").files().items():
            (folder / name).write_text(text)

        self._weights = self.bundle.arrays("weights")
        self._weights["policy.0.input.weight"] = self._weights["policy.0.input.weight"][
            :, : 2 * shape[0]
        ].copy()
        sizes = [f"-DHIDDEN={shape[1]}", f"-DFIRST={shape[2][0]}", f"-DSECOND={shape[2][1]}", "-DNDEBUG"]
        self.sources = {"Ours": [folder / "policy.c"]}
        if rtneural:
            (folder / "weights.h").write_text(self._weights_header())
            options = [f"-I{rtneural}", "-DRTNEURAL_DEFAULT_ALIGNMENT=32", "-DRTNEURAL_NAMESPACE=RTNeural"]
            self.sources["RTNeural"] = [*sizes, *options, *EIGEN, SOURCES / "rtneural.cpp"]
        if python:
            onnx.save(self.graph(), folder / "model.onnx")
            options = ["--large-temp-threshold", "0", "--large-weight-threshold", "0"]
            command = [python.with_name("emx-onnx-cgen"), "compile", *options, "model.onnx", "model.c"]
            subprocess.run(command, cwd=folder, check=True, capture_output=True)
            self.sources["emx-onnx-cgen"] = [*sizes, SOURCES / "emx.c"]

    def check(self, name: str, commands: Float32) -> None:
        """Refuse to time what does not give torch's commands for the first of `readings`."""
        error = relative_l2(self._exact[: len(commands)], commands)
        assert error < 1e-4, f"{name} differs from torch by {error:.1e}"

    def graph(self) -> onnx.ModelProto:
        """From the LSTM's inputs, h and c, to the command and the next h and c."""
        op = Tracer(self._weights)
        equations = equations_for(self._weights, self.bundle.manifest, op)
        x, h, c = (Symbol(op, name) for name in "xhc")
        h, c = equations.cell("policy", op.linear(x, "policy.0.input"), op.linear(h, "policy.0.hidden"), c)
        widths = {"x": 2 * self.readings.shape[1], "h": self._hidden, "c": self._hidden}
        inputs = [
            helper.make_tensor_value_info(name, TensorProto.FLOAT, (1, n)) for name, n in widths.items()
        ]
        results = equations.decode(h, "control"), h, c
        outputs = [helper.make_tensor_value_info(each.name, TensorProto.FLOAT, None) for each in results]
        graph = helper.make_graph(op.nodes, "step", inputs, outputs, list(op.constants.values()))
        made = helper.make_model(graph, opset_imports=[helper.make_opsetid("", OPSET)], ir_version=IR_VERSION)
        return onnx.shape_inference.infer_shapes(made, strict_mode=True)

    def _weights_header(self) -> str:
        weights = self._weights
        arrays = {
            f"LSTM_{part.upper()}": weights[f"policy.0.{part}.weight"].T for part in ("input", "hidden")
        }
        arrays["LSTM_BIAS"] = weights["policy.0.input.bias"] + weights["policy.0.hidden.bias"]
        for name, layer in ("FIRST", "decoder.0"), ("SECOND", "decoder.1"), ("HEAD", "control"):
            arrays |= {f"{name}_WEIGHT": weights[f"{layer}.weight"], f"{name}_BIAS": weights[f"{layer}.bias"]}
        return "".join(
            f"static const float {name}{''.join(f'[{n}]' for n in array.shape)} =\n{array_literal(array)};\n"
            for name, array in arrays.items()
        )
