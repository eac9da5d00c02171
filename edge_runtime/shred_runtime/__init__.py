"""What runs on a board: bundles, engines, the controller, the loop and records. Internal."""
