"""The code that runs on the user's machine: it packs releases, and sends requests to a board over SSH."""
