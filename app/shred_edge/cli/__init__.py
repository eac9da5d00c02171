"""The `shred-edge` command line: `main` dispatches, `commands` parse and print, and `options` are shared."""
