/* The supervisor's entry points on Linux, and the history that late readings need there.
 * Python reads and writes the fields of `host` in place. */

/* A reading, and the state of the policy and the sensors just before it. */
typedef struct {
  real reading[SENSORS];
  sensor sensors[SENSORS];
  float shortfall[RANK];
  policy_memory memory;
} step;

#define MAX_LATE_READINGS ((MAX_LATE_STEPS + 1) * SENSORS)

typedef struct {
  controller s ALIGNED; /* first, so that the history can be found from it */
  constants k;
  float command[CONTROLS] ALIGNED, scratch[CONTROLS];
  struct {
    real time_s, elapsed_s, skipped, resume, unreachable, late_count;
    real reading[SENSORS];
  } input;
  uint8_t behind[ACTUATORS];
  late_reading late[MAX_LATE_READINGS];
  bool keeps_history; /* only if readings can be late, since it pushes weights out of the cache */
  int kept, next;
  step steps[MAX_LATE_STEPS];
} host;

static step *step_aged(host *h, int age) {
  return &h->steps[(h->next + MAX_LATE_STEPS - age) % MAX_LATE_STEPS];
}

static void remember_step(controller *s, const real *reading) {
  host *h = (host *)s;
  if (!h->keeps_history) return;
  step *newest = &h->steps[h->next];
  memmove(newest->reading, reading, sizeof newest->reading);
  memcpy(newest->sensors, s->supervisor.sensors, sizeof newest->sensors);
  h->next = (h->next + 1) % MAX_LATE_STEPS;
  h->kept += h->kept < MAX_LATE_STEPS;
}

/* The memory is large, and is not changed until the step ends, so it is kept once the command has left. */
static void remember_memory(host *h) {
  if (h->keeps_history) step_aged(h, 1)->memory = h->s.memory;
}

static void remember_shortfall(host *h) {
#if IS_STATEFUL
  copy(step_aged(h, 1)->shortfall, h->s.shortfall, RANK);
#endif
}

static void forget_steps(controller *s) { ((host *)s)->kept = 0; }

/* Runs a step that is already past, and sends nothing. */
static void absorb(host *h, const real *reading, const float *shortfall) {
  remember_step(&h->s, reading);
  remember_memory(h);
  validate_and_fill(&h->k, &h->s, reading);
  if (UPDATE_NEEDS_COEFFICIENTS) compute_coefficients(&h->k, &h->s);
#if IS_STATEFUL
  copy(h->s.shortfall, shortfall, RANK);
#endif
  remember_shortfall(h);
  update_memory(&h->k, &h->s);
}

/* Fills steps that had no tick with forecasts. Then redoes steps as if late readings had been on time. */
static void catch_up(const constants *k, controller *s, const tick_input *in) {
  static const float no_shortfall[RANK];
  host *h = (host *)s;
  real nothing[SENSORS];
  EACH_SENSOR(i) nothing[i] = NAN;
  for (uint32_t n = 0; n < in->skipped; n++) absorb(h, nothing, no_shortfall);

  int oldest = 0;
  for (const late_reading *late = in->late; late < in->late + in->late_count; late++) {
    const int age = (int)late->age, i = (int)late->sensor;
    if (age <= 0 || age > h->kept || is_number(step_aged(h, age)->reading[i])) continue;
    step_aged(h, age)->reading[i] = late->value;
    oldest = age > oldest ? age : oldest;
  }
  if (!oldest) return;
  s->memory = step_aged(h, oldest)->memory;
  memcpy(s->supervisor.sensors, step_aged(h, oldest)->sensors, sizeof s->supervisor.sensors);
  h->next = (h->next + MAX_LATE_STEPS - oldest) % MAX_LATE_STEPS;
  h->kept -= oldest;
  while (oldest--) absorb(h, h->steps[h->next].reading, h->steps[h->next].shortfall);
}

void start(host *h) {
  start_supervisor(&h->k, &h->s);
  forget_steps(&h->s);
}

int act(host *h) {
  const tick_input in = {h->input.reading, h->input.time_s, h->input.elapsed_s, (uint32_t)h->input.skipped,
                         h->input.unreachable != 0, h->behind, h->late, (int)h->input.late_count};
  h->s.supervisor.resume = h->input.resume != 0;
  begin_tick(&h->k, &h->s, &in, h->command);
  return h->s.supervisor.mode;
}

/* Returns whether any sensor is losing most of its readings. */
int advance(host *h) {
  const bool is_step = in_control(&h->s.supervisor);
  if (is_step) remember_memory(h);
  finish_tick(&h->k, &h->s);
  if (is_step) remember_shortfall(h);
  return any_lossy(&h->s.supervisor);
}

/* Brings the weights into the processor's cache. Between steps, nothing reads what this writes. */
void warm_cache(host *h) {
  compute_coefficients(&h->k, &h->s);
  decode(&h->k, &h->s, h->scratch);
}

void stop_policy(host *h) {
  policy_supervisor *v = &h->s.supervisor;
  enter_safe(&h->k, &h->s, NO_CAUSE, in_control(v) ? v->sensors : v->presence);
}

void make_safe(host *h) { make_actuators_safe(&h->k, &h->s.supervisor); }
