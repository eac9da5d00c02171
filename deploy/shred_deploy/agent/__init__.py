"""What runs on a board as root. It comes afresh with each command, and needs only the standard library."""
