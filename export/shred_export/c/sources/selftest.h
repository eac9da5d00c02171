/* The self-test: an episode with gaps in its readings, and what torch computed for it at export.
 * The linker drops all of this from a program that never calls it, given -ffunction-sections and the like. */

#define GOLDEN_STEPS $steps
#define GOLDEN_TOLERANCE $tolerance /* as a relative L2 error */

static const float GOLDEN_READINGS[GOLDEN_STEPS][SENSORS] IN_FLASH =
$readings;

static const float GOLDEN_FORECASTS[GOLDEN_STEPS][SENSORS] IN_FLASH =
$forecasts;

static const float GOLDEN_COEFFICIENTS[GOLDEN_STEPS][RANK] IN_FLASH =
$coefficients;

static float squared(float x) { return x * x; }

bool policy_selftest(policy_state *state) {
  const constants *k = &STORED;
  float reading[SENSORS], forecast_error = 0.0f, error = 0.0f;
  policy_reset(state);
  for (int step = 0; step < GOLDEN_STEPS; step++) {
    for (int i = 0; i < SENSORS; i++) {
      reading[i] = GET(GOLDEN_READINGS[step][i]);
      forecast_error +=
          squared((expected_reading(k, state, i) - GET(GOLDEN_FORECASTS[step][i])) / $forecasts_norm);
    }
    scale_reading(k, state, reading);
    compute_coefficients(k, state);
    for (int i = 0; i < RANK; i++)
      error += squared((state->coefficients[i] - GET(GOLDEN_COEFFICIENTS[step][i])) / $coefficients_norm);
    update_memory(k, state);
  }
  policy_reset(state);
  return error <= squared(GOLDEN_TOLERANCE) && forecast_error <= squared(GOLDEN_TOLERANCE);
}
