"""Present results to people: as text for the terminal, and as a self-contained HTML page.

The terminal and the page share the `*_tables` modules, which work in the plain install. Only `html`, `charts`
and `field_plots` need the desktop extra.
"""
