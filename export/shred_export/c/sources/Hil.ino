// Lets a simulated plant test the controller on this board. It drives no pin. Upload it, and run:
//
//   shred-edge hil BUNDLE --target /dev/ttyACM0
//
// with the --rig and --precision that you gave to codegen.

#include <Arduino.h>
#include <policy_hil.h>

policy_state state;

uint8_t receiveByte() {
  while (!Serial.available()) yield();
  return Serial.read();
}

void sendByte(uint8_t byte) { Serial.write(byte); }

uint32_t microseconds() { return micros(); }

void setup() { Serial.begin(115200); }

void loop() {
  const policy_hil_port port = {receiveByte, sendByte, microseconds};
  policy_hil_serve(&port, &state);
}
