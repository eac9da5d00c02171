"""The test of generated C on a microcontroller: an emulated one (`emulators`), or a real one on a port."""
