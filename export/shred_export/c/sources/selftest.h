/* The self-test: the bundle's golden readings, which have gaps, and the results of their last steps.
 * Those come from the desktop's reference engine with these very weights, which was checked against torch.
 * A linker that drops unused sections leaves all of this out of a program that never calls it. */

#define GOLDEN_STEPS $steps
#define CHECKED_STEPS $checked
#define GOLDEN_TOLERANCE $tolerance /* as a relative L2 error */

static const float GOLDEN_READINGS[GOLDEN_STEPS][SENSORS] IN_FLASH =
$readings;

static const float GOLDEN_FORECASTS[CHECKED_STEPS][SENSORS] IN_FLASH =
$forecasts;

static const float GOLDEN_COEFFICIENTS[CHECKED_STEPS][RANK] IN_FLASH =
$coefficients;

static const float FORECASTS_NORM = $forecasts_norm, COEFFICIENTS_NORM = $coefficients_norm;

static float squared(float x) { return x * x; }

bool policy_selftest(policy_state *state) {
  const constants *k = &STORED;
  float reading[SENSORS], forecast_error = 0.0f, error = 0.0f;
  policy_reset(state);
  for (int step = 0; step < GOLDEN_STEPS; step++) {
    for (int i = 0; i < SENSORS; i++) reading[i] = GET(GOLDEN_READINGS[step][i]);
    scale_reading(k, state, reading);
    compute_coefficients(k, state);
    if (step >= GOLDEN_STEPS - CHECKED_STEPS) {
      const int n = step - (GOLDEN_STEPS - CHECKED_STEPS);
      for (int i = 0; i < SENSORS; i++)
        forecast_error +=
            squared((expected_reading(k, state, i) - GET(GOLDEN_FORECASTS[n][i])) / FORECASTS_NORM);
      for (int i = 0; i < RANK; i++)
        error += squared((state->coefficients[i] - GET(GOLDEN_COEFFICIENTS[n][i])) / COEFFICIENTS_NORM);
    }
    update_memory(k, state);
  }
  policy_reset(state);
  return error <= squared(GOLDEN_TOLERANCE) && forecast_error <= squared(GOLDEN_TOLERANCE);
}
