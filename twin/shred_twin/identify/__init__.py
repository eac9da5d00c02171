"""From logs to a twin, and to a judgement of whether it can be trusted. `pipeline` has the steps."""
