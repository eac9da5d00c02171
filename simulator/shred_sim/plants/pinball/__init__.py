"""The fluidic pinball: keep a density together as the flow round three spinning cylinders carries it."""
