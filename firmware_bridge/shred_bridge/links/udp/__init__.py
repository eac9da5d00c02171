"""The UDP link: `settings` reads the rig file, `datagrams` encodes and decodes, and `link` does the I/O."""
