"""The ONNX target: the step equations traced into graphs, and their int8 variant."""
