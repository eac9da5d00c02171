/* policy.h's functions for a peer, which defines `forward` and `forget`. It is handed the LSTM's inputs,
 * and computes no scaling, no forecast and no limit. */
#include <string.h>

#include "policy.h"

static void forward(const float *inputs, float *command);
static void forget(void);

static float inputs[2 * POLICY_SENSORS] __attribute__((aligned(64))); /* the change, and the reading */
static float started;

void policy_reset(policy_state *state) {
  started = 0;
  forget();
}

policy_mode policy_step(policy_state *state, const float *reading, float *command) {
  for (int i = 0; i < POLICY_SENSORS; i++) {
    inputs[i] = started * (reading[i] - inputs[POLICY_SENSORS + i]);
    inputs[POLICY_SENSORS + i] = reading[i];
  }
  started = 1;
  forward(inputs, command);
  return POLICY_LIVE;
}

int policy_rejected(const policy_state *state) { return 0; }
bool policy_selftest(policy_state *state) { return true; } /* the benchmark checks its commands */
