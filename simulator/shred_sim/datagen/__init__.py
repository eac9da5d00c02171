"""Generate training data: run a plant's expert through many episodes, and save each as an NPZ file."""
