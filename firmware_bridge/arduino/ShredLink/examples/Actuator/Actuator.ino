// Drives a motor through an H-bridge, from -1 (full reverse) to 1 (full forward).
// If no command comes for 200 ms, the motor stops.
//
//   [links.bridge]
//   port = "/dev/ttyACM1"
//   format = "frames"
//
//   [actuators]
//   motor = { link = "bridge", min = -1, max = 1, safe = 0 }

#include <ShredLink.h>

const uint8_t REVERSE_PIN = 8;
const uint8_t PWM_PIN = 9;
const uint16_t TIMEOUT_MS = 200;
const float SAFE[] = {0.0};

void drive(const float *commands) {
  const float effort = constrain(commands[0], -1.0f, 1.0f);
  digitalWrite(REVERSE_PIN, effort < 0);
  analogWrite(PWM_PIN, lround(fabs(effort) * 255));
}

ShredLink<0, 1> shred(Serial, drive, SAFE, TIMEOUT_MS);  // no sensors, one command

void setup() {
  pinMode(REVERSE_PIN, OUTPUT);
  pinMode(PWM_PIN, OUTPUT);
  Serial.begin(115200);
  shred.begin();
}

void loop() {
  shred.poll();
}
