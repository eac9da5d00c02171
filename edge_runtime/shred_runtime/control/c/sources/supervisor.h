/* The mode state machine: turns each tick's reading into commands, or falls back to the safe values.
 *
 * The policy is in control in LIVE (every reading is good), PARTIAL (some are) and BLIND (none is).
 * In WAITING and SAFE the actuators get their safe values. */

enum { WAITING, LIVE, PARTIAL, BLIND, SAFE };
enum { NO_CAUSE, TRIPPED, BUDGET_SPENT, NOT_A_NUMBER, STOOD_STILL, CONTACT_LOST }; /* of a stop */

/* One sensor's value, which arrived now and was taken `age` steps ago. */
typedef struct {
  real age, sensor, value;
} late_reading;

/* All that a tick depends on. With no operating system and no link, all after `elapsed_s` are zero. */
typedef struct {
  const real *reading;
  policy_time now;
  real elapsed_s;        /* since the last tick */
  uint32_t skipped;      /* steps since then that had none */
  bool unreachable;      /* some actuator is lost */
  const uint8_t *behind; /* for each actuator */
  const late_reading *late;
  int late_count;
} tick_input;

#ifdef KEEPS_HISTORY /* so that a late reading can be applied to the step that it belongs to */
static void remember_step(controller *s, const real *reading);
static void forget_steps(controller *s);
static void catch_up(const constants *k, controller *s, const tick_input *in);
#else
#define remember_step(s, reading) (void)0
#define forget_steps(s) (void)0
#define catch_up(k, s, in) (void)0
#endif

static bool in_control(const policy_supervisor *v) { return v->mode != WAITING && v->mode != SAFE; }

/* Clears the policy's memory, but for its integrators, which hold what it has learnt of the plant's load. */
static void restart_policy(const constants *k, controller *s) {
#if INTEGRATES
  float law[sizeof s->memory.policy / sizeof(float)];
  const int size = (int)(sizeof law / sizeof *law);
  bool is_sound = true;
  for (int i = 0; i < size; i++) is_sound &= is_finite(law[i] = s->memory.policy[i]);
  clear_memory(k, s);
  for (int i = 0; i < size; i++) {
    if (is_sound && GET(k->integrates[i % (size / 3)]) != 0) s->memory.policy[i] = law[i];
  }
#else
  clear_memory(k, s);
#endif
}

/* Stuck sensors count as absent until their value changes. All else about the sensors is forgotten. */
static void keep_only_stuck(policy_supervisor *v, const sensor *from) {
  EACH_SENSOR(i) {
    sensor kept = unheard_sensor();
    kept.last_value = from[i].last_value;
    kept.stuck = from[i].stuck;
    v->presence[i] = kept;
  }
}

/* So that the integrators, which are held, cause no jump, control will resume gradually. */
static void enter_safe(const constants *k, controller *s, uint8_t cause, const sensor *sensors) {
  policy_supervisor *v = &s->supervisor;
  if (INTEGRATES && in_control(v)) v->steps_to_fade = FADE_STEPS;
  v->mode = SAFE;
  v->cause = cause;
  if (cause == TRIPPED || GET(k->auto_resume[0]) == 0) v->latched = 1;
  memset(v->is_timing, 0, sizeof v->is_timing);
  keep_only_stuck(v, sensors);
  restart_policy(k, s);
  forget_steps(s);
}

static void note_presence(const constants *k, policy_supervisor *v, int i, uint32_t age, real value) {
  sensor *it = &v->presence[i];
  if (it->stuck && value == it->last_value) {
    if (!age) it->verdict = STUCK;
  } else if ((!is_number(it->last_valid) || age < it->missed_steps) &&
             magnitude(value) < GET(k->max_magnitude[i])) {
    *it = unheard_sensor();
    it->verdict = age ? MISSING : GOOD;
    it->last_value = it->last_valid = value;
    it->missed_steps = age;
  }
}

/* Keeps each sensor's newest value and its age. With no forecast, there is no check for spikes. */
static void update_presence(const constants *k, policy_supervisor *v, const tick_input *in) {
  EACH_SENSOR(i) {
    v->presence[i].verdict = MISSING;
    v->presence[i].missed_steps = count_up(v->presence[i].missed_steps, 1 + in->skipped);
  }
  for (int n = 0; n < in->late_count; n++)
    note_presence(k, v, (int)in->late[n].sensor, (uint32_t)in->late[n].age, in->late[n].value);
  EACH_SENSOR(i) note_presence(k, v, i, 0, in->reading[i]);
}

static bool all_present(const constants *k, const policy_supervisor *v) {
  EACH_SENSOR(i) {
    if (!is_number(v->presence[i].last_valid)) return false;
  }
  return !v->unreachable && !budget_is_spent(k, v, v->presence);
}

static void safe_tick(const constants *k, policy_supervisor *v, const sensor *sensors, float *command) {
  EACH_SENSOR(i) {
    v->verdicts[i] = sensors[i].verdict;
    v->used[i] = v->forecast[i] = (real)NAN;
  }
  make_actuators_safe(k, v);
  copy(command, v->last_command, CONTROLS);
}

static void control_tick(const constants *k, controller *s, const tick_input *in, const real *reading,
                         float *command) {
  policy_supervisor *v = &s->supervisor;
  remember_step(s, reading);
  validate_and_fill(k, s, reading);
  compute_coefficients(k, s);
  const uint8_t cause = has_tripped(k, v, in->now)                                      ? TRIPPED
                        : budget_is_spent(k, v, v->sensors)                             ? BUDGET_SPENT
                        : !command_actuators(k, s, in->elapsed_s, in->behind, command) ? NOT_A_NUMBER
                                                                                        : NO_CAUSE;
  if (cause) {
    enter_safe(k, s, cause, v->sensors);
    safe_tick(k, v, v->sensors, command);
    return;
  }
  /* The first reading may be pieced together from several ticks. Only this tick's values count as good. */
  int good = 0;
  EACH_SENSOR(i) good += (v->verdicts[i] = (in_control(v) ? v->sensors : v->presence)[i].verdict) == GOOD;
  v->mode = good == SENSORS ? LIVE : good ? PARTIAL : BLIND;
}

static void start_supervisor(const constants *k, controller *s) {
  memset(s, 0, sizeof *s);
  clear_memory(k, s);
  EACH_SENSOR(i) {
    s->supervisor.sensors[i] = s->supervisor.presence[i] = unheard_sensor();
    s->supervisor.held[i] = (real)NAN;
  }
  make_actuators_safe(k, &s->supervisor);
}

/* Decides this tick's mode and commands. Work that can wait is left to `finish_tick`. */
static void begin_tick(const constants *k, controller *s, const tick_input *in, float *command) {
  policy_supervisor *v = &s->supervisor;
  v->cause = NO_CAUSE;
  observe_arrivals(k, v, in->reading);
  for (int n = 0; n < in->late_count; n++) {
    const int i = (int)in->late[n].sensor, age = (int)in->late[n].age;
    if (GET(k->is_followed[i]) != 0 && is_finite(in->late[n].value))
      mark_arrival(v, i, age < MAX_LATE_STEPS ? age : MAX_LATE_STEPS);
  }
  /* Once the actuators are back, wait for new readings. An old one would get a whole budget again. */
  if (v->unreachable && !in->unreachable) keep_only_stuck(v, v->presence);
  v->unreachable = in->unreachable;

  if (in_control(v) && (real)in->skipped > GET(k->max_skipped[0])) {
    enter_safe(k, s, STOOD_STILL, v->sensors);
  } else if (in_control(v) && v->unreachable) {
    enter_safe(k, s, CONTACT_LOST, v->sensors);
  } else if (in_control(v)) {
    catch_up(k, s, in);
  } else if (v->resume && v->mode == SAFE) {
    v->mode = WAITING;
    v->latched = 0;
    EACH_SENSOR(i) v->presence[i] = unheard_sensor();
  }
  v->resume = 0;

  real first[SENSORS];
  const real *reading = in->reading;
  if (!in_control(v)) {
    update_presence(k, v, in);
    if (v->latched || !all_present(k, v)) {
      safe_tick(k, v, v->presence, command);
      return;
    }
    EACH_SENSOR(i) {
      v->sensors[i] = unheard_sensor();
      first[i] = v->presence[i].last_valid;
    }
    reading = first;
  }
  control_tick(k, s, in, reading, command);
}

static void finish_tick(const constants *k, controller *s) {
  judge_loss(k, &s->supervisor, s->supervisor.mode == SAFE);
  if (!in_control(&s->supervisor)) return;
#if FEEDS_BACK
  compute_shortfall(k, s);
#endif
  update_memory(k, s);
}
