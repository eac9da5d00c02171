"""The bundle: the one `.shred` file that holds all that is needed to run a policy."""
