// Sends the voltages on A0 and A1 to shred-edge, 50 times a second.
//
//   [links.daq]
//   port = "/dev/ttyACM0"
//   format = "frames"
//
//   [sensors]
//   a = { link = "daq" }
//   b = { link = "daq" }

#include <ShredLink.h>

const uint32_t PERIOD_US = 20000;          // the bundle's period
const float VOLTS_PER_COUNT = 5.0 / 1023;  // an Uno's converter

ShredLink<2, 0> shred(Serial);  // two sensors, no commands
uint32_t sentUs;

void setup() {
  Serial.begin(115200);
  shred.begin();
}

void loop() {
  shred.poll();

  const uint32_t waitedUs = micros() - sentUs;
  if (waitedUs >= PERIOD_US) {
    sentUs += waitedUs - waitedUs % PERIOD_US;  // stays in phase, and skips any missed periods
    const float readings[] = {analogRead(A0) * VOLTS_PER_COUNT, analogRead(A1) * VOLTS_PER_COUNT};
    shred.send(readings);
  }
}
