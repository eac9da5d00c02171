"""The plant's side of a hardware-in-the-loop test, in which it meets the controller over real links."""
