"""The Modbus link, over TCP or RTU. Only `protocol` needs pymodbus, which the extra `modbus` installs."""
