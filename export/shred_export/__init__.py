"""From a training run to a verified bundle. Internal."""
