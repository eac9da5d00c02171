"""Find the plant for a job, and make it more like the real rig: its gap, and the rig file's limits."""
