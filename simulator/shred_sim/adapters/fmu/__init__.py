"""A co-simulation FMU as a plant, which users name as `MODEL.fmu`, with `MODEL.toml` beside it."""
