"""Present results to people: as text for the terminal, and as a self-contained HTML page.

The terminal and the page share `verdict` and the `*_tables` modules, which work in the plain install. Only
`html`, `axes`, `charts` and `field_plots` need the desktop extra.
"""
