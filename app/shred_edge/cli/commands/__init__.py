"""One module for each verb of `shred-edge`, with `configure(parser)` and `main(args)`."""
