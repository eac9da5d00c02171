"""Importing models that shred-c, SHRED-ROM or PySHRED trained.

A state dict holds only weights: not the POD basis, the scaling, or which output stands for which field.
`state_dicts` reads the weights. `matching` recovers the rest from the training data, with the help of
`output_layout`, `pod_basis` and `output_scaling`. `conversion` then builds a run.
"""
