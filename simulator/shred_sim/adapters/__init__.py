"""Turn something that a user supplies, such as a Python file, into a `Plant`."""
