"""Wire formats: text and binary frames to numbers, and commands to bytes. Nothing here does I/O."""
