/* The public functions of a controller with no supervisor. */

$includes

void policy_reset(policy_state *state) {
  memset(state, 0, sizeof *state);
  clear_memory(&STORED, state);
}

policy_mode policy_act(policy_state *state, const float *reading, float *command) {
  const int present = scale_reading(&STORED, state, reading);
  compute_coefficients(&STORED, state);
  decode(&STORED, state, command);
#if FEEDS_BACK
  copy(state->difference, command, CONTROLS);
#endif
  return present == SENSORS ? POLICY_LIVE : present ? POLICY_PARTIAL : POLICY_BLIND;
}

void policy_advance(policy_state *state, const float *applied) {
#if FEEDS_BACK
  for (int i = 0; i < CONTROLS; i++) {
    const float difference = applied ? applied[i] - state->difference[i] : 0.0f;
    state->difference[i] =
        fabsf(difference) < (float)INFINITY ? difference : 0.0f; /* a NaN would never leave */
  }
  compute_shortfall(&STORED, state);
#else
  (void)applied;
#endif
  update_memory(&STORED, state);
}

policy_mode policy_step(policy_state *state, const float *reading, float *command) {
  const policy_mode mode = policy_act(state, reading, command);
  policy_advance(state, NULL);
  return mode;
}

int policy_rejected(const policy_state *state) {
  (void)state;
  return 0; /* nothing is screened */
}

#include "policy_selftest.h"
