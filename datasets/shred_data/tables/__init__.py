"""What all logs share, whatever their format: headers, numbers, time and resampling.

A reader in `formats/` wraps a `TextSource` or a `TypedSource` in a `LogTable`, and `segments.read_segments`
turns that into steps of one period. Nothing here needs the desktop extra.
"""
