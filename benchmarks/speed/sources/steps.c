/* Runs many steps in one call, so that Python's share of the time is nothing. */
#include "policy.h"

static policy_state state __attribute__((aligned(64)));

void reset(void) { policy_reset(&state); }

void run(const float *readings, float *commands, int steps) {
  for (int n = 0; n < steps; n++)
    policy_step(&state, readings + n * POLICY_SENSORS, commands + n * POLICY_CONTROLS);
}
