/* Classifies each reading as good, missing, a spike or stuck, and substitutes a forecast for the bad ones. */

#include <stdbool.h>

typedef policy_sensor sensor;

enum { GOOD, MISSING, SPIKE, STUCK };

#define EACH_SENSOR(i) for (int i = 0; i < SENSORS; i++)

static inline real magnitude(real x) { return x < 0 ? -x : x; }
static inline real root(real x) {
  return sizeof x > sizeof(float) ? (real)sqrt((double)x) : (real)sqrtf((float)x);
}
static inline bool is_number(real x) { return x >= x; }
static inline bool is_finite(real x) { return magnitude(x) < (real)INFINITY; }

/* Counts stop at their largest value, so that a long outage never looks like a short one. */
static inline uint32_t count_up(uint32_t count, uint32_t by) {
  return count + by < count ? ~(uint32_t)0 : count + by;
}

static sensor unheard_sensor(void) {
  const sensor fresh = {(real)NAN, (real)NAN, 0, 0, 0, 0, MISSING, 0};
  return fresh;
}

/* A repeated value is suspect only if some sensor has changed, since otherwise the plant may be at rest. */
static void classify(const constants *k, int i, sensor *it, real value, real forecast, bool any_changed) {
  if (!(magnitude(value) < GET(k->max_magnitude[i]))) {
    it->verdict = MISSING;
    it->missed_steps = count_up(it->missed_steps, 1);
    return;
  }
  const real residual = magnitude(value - forecast);
  it->repeats = value == it->last_value ? count_up(it->repeats, 1) : 0;
  it->last_value = value;
  it->stuck = (real)it->repeats > GET(k->max_repeats[i]) &&
              (it->stuck || (any_changed && residual > GET(k->usual_residual[i])));
  if (it->stuck) {
    it->verdict = STUCK;
    it->missed_steps = count_up(it->missed_steps, 1);
    return;
  }
  /* A forecast grows less sure with every step. */
  const real allowed = GET(k->spike[i]) * (it->missed_steps ? root(1 + (real)it->missed_steps) : 1);
  const bool is_outlier = residual > allowed && magnitude(value - it->last_valid) > allowed;
  const bool in_range = GET(k->trained_low[i]) <= value && value <= GET(k->trained_high[i]);
  it->outlier_streak = is_outlier ? count_up(it->outlier_streak, 1) : 0;
  if (is_outlier &&
      it->outlier_streak < (in_range ? OUTLIER_CONFIRM_COUNT : OUTLIER_CONFIRM_COUNT_OUT_OF_RANGE)) {
    it->verdict = SPIKE;
    return;
  }
  it->verdict = GOOD;
  it->last_valid = value;
  it->valid_count = count_up(it->valid_count, 1);
  it->missed_steps = 0;
}

static bool needs_correction(const constants *k, const sensor *it) {
  return it->verdict != GOOD && (it->stuck || (real)it->valid_count < GET(k->readings_needed[0]) ||
                                 (real)it->missed_steps > GET(k->settling[0]));
}

/* Corrects the forecasts that have too few readings to go by, from how the good sensors' forecasts err.
 * It is a Kalman filter's update, on residuals in units of their own deviation. */
static void correct_forecasts(const constants *k, policy_supervisor *v) {
  int good[SENSORS], count = 0;
  real weights[SENSORS];
  EACH_SENSOR(i) {
    if (v->sensors[i].verdict == GOOD && !v->sensors[i].outlier_streak) good[count++] = i;
  }
  for (int a = 0; a < count; a++) {
    weights[a] = (v->used[good[a]] - v->forecast[good[a]]) / GET(k->deviation[good[a]]);
    for (int b = 0; b < count; b++) v->factor[a][b] = GET(k->correlation[good[a]][good[b]]);
  }
  /* Gaussian elimination. The matrix is positive definite, so it needs no pivoting. */
  for (int a = 0; a < count; a++) {
    for (int below = a + 1; below < count; below++) {
      const real ratio = v->factor[below][a] / v->factor[a][a];
      for (int b = a + 1; b < count; b++) v->factor[below][b] -= ratio * v->factor[a][b];
      weights[below] -= ratio * weights[a];
    }
  }
  for (int a = count; a-- > 0;) {
    for (int b = a + 1; b < count; b++) weights[a] -= v->factor[a][b] * weights[b];
    weights[a] /= v->factor[a][a];
  }
  EACH_SENSOR(i) {
    if (!needs_correction(k, &v->sensors[i])) continue;
    real correction = 0;
    for (int a = 0; a < count; a++) correction += GET(k->correlation[i][good[a]]) * weights[a];
    v->used[i] += correction * GET(k->deviation[i]);
  }
}

/* Validates a reading, fills in its bad values, and makes the policy's row of it. */
static void validate_and_fill(const constants *k, controller *s, const real *reading) {
  policy_supervisor *v = &s->supervisor;
  bool any_changed = false, any_drifting = false;
  EACH_SENSOR(i) any_changed |= magnitude(reading[i] - v->sensors[i].last_value) > 0;
  EACH_SENSOR(i) {
    sensor *it = &v->sensors[i];
    v->forecast[i] = expected_reading(k, s, i);
    classify(k, i, it, reading[i], v->forecast[i], any_changed);
    v->used[i] = it->verdict == GOOD ? it->last_valid : v->forecast[i];
    any_drifting |= needs_correction(k, it);
  }
  if (any_drifting) correct_forecasts(k, v);
  scale_reading(k, s, v->used);
#if IS_STATEFUL
  EACH_SENSOR(i) s->row[SENSORS + i] = v->sensors[i].verdict == GOOD ? 0.0f : 1.0f;
#endif
}
