"""A read-only page on a live rig or a record."""
