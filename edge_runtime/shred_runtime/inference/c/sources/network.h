/* The policy and its forecaster, traced from the equations that every other engine runs. */

$sizes

typedef policy_real real;
typedef policy_state controller;

/* Every weight and setting. Functions call it `k`, and the state `s`. */
typedef struct {
$constants
} constants;

$functions

/* The reading that the forecaster expects of a sensor, in that sensor's units. */
static inline real expected_reading(const constants *k, const controller *s, int i) {
  return (real)s->memory.forecast[i] * GET(k->scale[i]) + GET(k->offset_rest[i]) + GET(k->offset[i]);
}

/* Scales a reading, with the forecast in place of each missing value. Returns how many were there.
 * The offset is in two parts, since a large one could be rounded by more than the sensor ever moves. */
static inline int scale_reading(const constants *k, controller *s, const real *reading) {
  int present = 0;
  for (int i = 0; i < SENSORS; i++) {
    const real scaled = (reading[i] - GET(k->offset[i]) - GET(k->offset_rest[i])) / GET(k->scale[i]);
    const int is_present = scaled < MAX_SCALED_READING && scaled > -MAX_SCALED_READING;
    s->row[i] = is_present ? (float)scaled : s->memory.forecast[i];
#if IS_STATEFUL
    s->row[SENSORS + i] = is_present ? 0.0f : 1.0f;
#endif
    present += is_present;
  }
  return present;
}
