/* Turns the policy's coefficients into each actuator's values, within its range and slew limits. */

/* The float next to x, on the side of `target`. avr-libc has no nextafterf. */
static float next_towards(float x, float target) {
  uint32_t bits;
  memcpy(&bits, &x, sizeof bits);
  if (x == 0.0f) bits = target < 0 ? UINT32_C(0x80000001) : 1;
  else bits = (target > x) == (x > 0) ? bits + 1 : bits - 1;
  memcpy(&x, &bits, sizeof x);
  return x;
}

/* Rounded towards the last command, so that rounding cannot exceed the limit. */
static float slew_limited(float value, float last, real max_change) {
  if (value > last + max_change) value = (float)(last + max_change);
  if (value < last - max_change) value = (float)(last - max_change);
  return magnitude((real)value - last) > max_change ? next_towards(value, last) : value;
}

/* False, with nothing changed, if a coefficient is not finite or could overflow the values. An early tick may
 * slew only for `elapsed_s`, and an actuator that is `behind` not at all, since its last has not left. */
static bool command_actuators(const constants *k, controller *s, real elapsed_s, const uint8_t *behind,
                              float *command) {
  policy_supervisor *v = &s->supervisor;
  for (int i = 0; i < RANK; i++) {
    if (!(magnitude(s->coefficients[i]) < GET(k->max_coefficient[0]))) return false;
  }
  decode(k, s, command);
  if (v->steps_to_fade) v->steps_to_fade--;
  const float share = (float)(FADE_STEPS - v->steps_to_fade) / FADE_STEPS;
  if (elapsed_s > GET(k->period_s[0])) elapsed_s = GET(k->period_s[0]);
  for (int a = 0, i = 0; a < ACTUATORS; a++) {
    const float low = (float)GET(k->min[a]), high = (float)GET(k->max[a]), safe = (float)GET(k->safe[a]);
    const real slew = GET(k->slew[a]), allowed_s = behind && behind[a] ? 0 : elapsed_s;
    for (const int end = i + (int)GET(k->width[a]); i < end && i < CONTROLS; i++) {
      float value = v->steps_to_fade ? safe + share * (command[i] - safe) : command[i];
      value = minimum(maximum(value, low), high);
      if (is_finite(slew)) value = slew_limited(value, v->last_command[i], slew * allowed_s);
#if FEEDS_BACK
      s->difference[i] = value - command[i];
#endif
      v->last_command[i] = command[i] = value;
    }
  }
  return true;
}

/* Safe values ignore the slew limit, which then counts from them. */
static void make_actuators_safe(const constants *k, policy_supervisor *v) {
  for (int a = 0, i = 0; a < ACTUATORS; a++) {
    for (const int end = i + (int)GET(k->width[a]); i < end && i < CONTROLS; i++)
      v->last_command[i] = (float)GET(k->safe[a]);
  }
}
