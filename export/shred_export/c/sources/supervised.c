/* The public functions of a controller under its supervisor. */

$includes

void policy_reset(policy_state *state) { start_supervisor(&STORED, state); }

policy_mode policy_act(policy_state *state, const float *reading, float *command) {
  const constants *k = &STORED;
  policy_supervisor *v = &state->supervisor;
  /* A value outside its valid range is missing, and a set point stands until it is replaced. */
  EACH_SENSOR(i) {
    if (GET(k->valid_low[i]) <= reading[i] && reading[i] <= GET(k->valid_high[i])) v->held[i] = reading[i];
    else if (GET(k->is_set_point[i]) == 0) v->held[i] = NAN;
  }
  const tick_input in = {v->held, v->steps++, POLICY_PERIOD_S, 0, false, NULL, NULL, 0};
  begin_tick(k, state, &in, command);
  return (policy_mode)v->mode;
}

void policy_advance(policy_state *state) { finish_tick(&STORED, state); }

policy_mode policy_step(policy_state *state, const float *reading, float *command) {
  const policy_mode mode = policy_act(state, reading, command);
  policy_advance(state);
  return mode;
}

void policy_resume(policy_state *state) { state->supervisor.resume = 1; }

int policy_rejected(const policy_state *state) {
  int count = 0;
  EACH_SENSOR(i) count += state->supervisor.verdicts[i] == SPIKE || state->supervisor.verdicts[i] == STUCK;
  return count;
}

#include "policy_selftest.h"
