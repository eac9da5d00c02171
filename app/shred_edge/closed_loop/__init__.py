"""Run a policy against a simulated plant, in this process or its workers, with no links between them.

`evaluator` scores a policy beside the expert and beside no control, and `gate` decides from those scores
whether a bundle may be released. `training_simulator` and `dagger` offer the same loop to training.
"""
