"""The bridge between a rig's hardware and the control loop: bytes to named readings, and commands to bytes.

From the top down, each part imports only those after it:

    rig.py, output_port.py   what the runtime uses: `Rig` reads and commands, and `OutputPort` only sends
    actuator_links.py        whether commands are getting through, and the delivery of safe values
    stall_detector.py        whether readings have waited in a buffer
    sniff/                   works out what an unknown device sends, and drafts a rig file
    config/                  reads and checks a rig file
    links/                   the transports, the table of their types, and the loop that runs them
    readings/                buffers values until the control loop takes them
    codecs/                  wire formats, with no I/O
    channels.py              `Sensor` and `Actuator`

A *report* is the raw values of one line or message, by sensor name. A *reading* is one value for each
sensor, for one step. To add a type of link, start at `links/registry.py`.
"""
