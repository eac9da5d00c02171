// Runs the controller once a period. Fill in readSensors() and drive() for your rig.
// policy.h lists the readings and the commands, in order.

#include <Arduino.h>
#include <policy.h>

const unsigned long PERIOD = $period;  // as $clock() counts

policy_state state;
float reading[POLICY_SENSORS], command[POLICY_CONTROLS];
unsigned long due;

// Give each reading in the units of the training data, or NAN if there is none.
void readSensors() {
  for (int i = 0; i < POLICY_SENSORS; i++) reading[i] = NAN;
  // For example: reading[0] = analogRead(A0) * 0.489 - 50;
}

// $drive_note
void drive(policy_mode mode) {
  digitalWrite(LED_BUILTIN, mode == POLICY_LIVE);
  // For example: analogWrite(3, lround(constrain(command[0], 0, 100) * 2.55));
}

void setup() {
  pinMode(LED_BUILTIN, OUTPUT);
  if (!policy_selftest(&state)) {
    for (;;) digitalWrite(LED_BUILTIN, millis() / 100 % 2);  // wrong numbers: blink, and drive nothing
  }
  policy_reset(&state);
  due = $clock();
}

void loop() {
  const long late = $clock() - due;
  if (late < 0) return;
  due += PERIOD * (1 + late / PERIOD);  // after an overrun, skip steps and do not hurry through them
  readSensors();
  drive(policy_step(&state, reading, command));
}
