/* The rig file's trips: a reading beyond a bound, or too far from its set point for too long. */

/* A trip goes by the last reading, and never by a forecast. Screening hides only one lone outlier from it. */
static inline real watched_reading(const policy_supervisor *v, int i) {
  return v->sensors[i].outlier_streak == 1 ? v->sensors[i].last_valid : v->sensors[i].last_value;
}

/* Whether a trip's condition has now lasted long enough. If so, `v->trip` says which. */
static bool has_tripped(const constants *k, policy_supervisor *v, policy_time now) {
  for (int t = 0; t < TRIPS; t++) {
    const real value = watched_reading(v, (int)GET(k->trip_sensor[t]));
    const real target = watched_reading(v, (int)GET(k->trip_setpoint[t]));
    const bool was_timing = v->is_timing[t];
    v->is_timing[t] = value > GET(k->trip_above[t]) || value < GET(k->trip_below[t]) ||
                      magnitude(value - target) > GET(k->trip_beyond[t]);
    if (!was_timing) v->since[t] = now;
    if (v->is_timing[t] && (real)(now - v->since[t]) >= GET(k->trip_duration[t])) {
      v->trip = t;
      return true;
    }
  }
  return false;
}
