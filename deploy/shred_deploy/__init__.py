"""Install a controller on a board as a systemd service, and manage it there.

A *release* is a bundle, its rig file and a Python environment, installed side by side with earlier ones.
A flash stages a release, self-tests it, and runs it on *probation*. Only a release that passes becomes the
one that the board boots, so a failure at any point leaves the previous controller in place.

The folders follow the places where code runs:

- `desktop`: on the user's machine. Packs a release, and talks to the board over SSH.
- `agent`: on the board, as root, with only the standard library. Installs releases and drives systemd.
- `service`: on the board, unprivileged, in a release's own environment. Runs the controller.
- `shared`: what more than one of these needs.
"""
