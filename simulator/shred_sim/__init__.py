"""Plants, their experts, injected faults, and a plant behind real links. Internal."""
