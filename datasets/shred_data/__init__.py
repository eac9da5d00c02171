"""Users' files as episodes."""
