"""The work behind `shred-edge sniff`: capture traffic, detect its channels, and draft a rig file."""
