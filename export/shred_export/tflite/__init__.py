"""The TFLite target: graphs written directly as flatbuffers, so that export needs no TensorFlow."""
