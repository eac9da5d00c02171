"""Export: from a training run to a bundle, the one file that the runtime loads. Internal.

Start at `bundle`, which calls the rest in order:

- `weights` renames the torch weights for the runtime's step equations.
- `onnx` traces those equations into graphs, and quantises the decoder to int8.
- `tflite` converts the graphs for LiteRT.
- `fault_thresholds` measures when to distrust a reading, and how long a forecast can replace one.

Export only measures. Whether a bundle is fit for a rig is decided by `shred_edge.closed_loop.verdict.gate`.
"""
