"""The stateful encoder: a linear law that can integrate, and a small LSTM for what is not linear."""
