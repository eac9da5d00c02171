"""Links, the connections to devices and brokers, with one folder for each transport.

`settings` and `base` say what a type of link must implement, `registry` finds the types, and `manager`
runs the links.
"""
