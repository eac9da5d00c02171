"""Inference: the networks' equations, the engines that compute them, and the state between steps."""
