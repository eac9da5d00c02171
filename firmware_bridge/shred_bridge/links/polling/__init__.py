"""The link to a device that speaks only when asked, such as a SCPI instrument or a Modbus server.

`protocol` says what a wire format must offer, `poller` decides what is asked when, and `link` does the I/O.
"""
