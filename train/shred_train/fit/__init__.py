"""Fitting the networks: `rounds` is the outer loop, `trainer` the inner one, and the rest serve them."""
