"""The SHRED (shallow recurrent decoder) model in torch, its input windows, and how one is built from data."""
