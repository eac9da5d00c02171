"""The types of link that a hardware-in-the-loop test can use. `--help` lists them, on any install."""

LINKS = ("serial", "mqtt", "udp", "modbus")
