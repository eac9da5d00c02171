"""Imitation learning: from an expert's demonstrations to a trained policy and forecaster. Internal.

Start at `pipeline`, which calls the rest in order:

- `settings` and `recipes`: what the user may choose, and what each recipe chooses for them.
- `model`: the SHRED networks, their scaling and their POD (proper orthogonal decomposition) bases.
- `fit`: behaviour cloning and DAgger.
- `evaluation`, `summary` and `run_folder`: measuring the result, and storing it for export.

`importers` reach the same run folder from a model that was trained elsewhere.
"""
