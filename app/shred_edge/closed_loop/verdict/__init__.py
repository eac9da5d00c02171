"""Decide whether a closed loop passes, and whether its policy is fit to put on a rig."""
