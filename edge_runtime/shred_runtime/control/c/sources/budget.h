/* The blind budget: for how long, and how often, the forecast may stand in for a sensor. */

#define HISTORY_STEPS 128
#define RECENT ((UINT32_C(1) << MAX_LATE_STEPS) - 1)
#define MAX_GAP (MAX_LATE_STEPS + 1) /* the rest of a longer one is an outage, and is not kept */

typedef policy_arrivals arrivals;

static inline bool arrived_at(const arrivals *its, int age) { return its->words[age / 32] >> age % 32 & 1; }

static int count_bits(uint32_t bits) {
  int count = 0;
  for (; bits; bits &= bits - 1) count++;
  return count;
}

/* How many steps ago the oldest reading that is kept came. */
static int oldest_age(const arrivals *its) {
  int age = HISTORY_STEPS - 1;
  while (age && !arrived_at(its, age)) age--;
  return age;
}

static void shift_arrivals(arrivals *its) {
  for (int word = 3; word > 0; word--) its->words[word] = its->words[word] << 1 | its->words[word - 1] >> 31;
  its->words[0] <<= 1;
}

/* A reading that comes after many that did not is a reason to judge them all. */
static void mark_arrival(policy_supervisor *v, int i, int age) {
  arrivals *its = &v->arrivals[i];
  its->words[0] |= UINT32_C(1) << age;
  if ((its->words[0] & RECENT) == RECENT) return;
  const int length = oldest_age(its) + 1;
  if (2 * count_bits(its->words[0] & RECENT) <= (length < MAX_LATE_STEPS ? length : MAX_LATE_STEPS))
    v->suspect = 1;
}

static void observe_arrivals(const constants *k, policy_supervisor *v, const real *reading) {
  EACH_SENSOR(i) {
    if (GET(k->is_followed[i]) == 0) continue;
    const bool arrived = is_finite(reading[i]);
    if (arrived || v->arrivals[i].words[0] & RECENT) shift_arrivals(&v->arrivals[i]);
    if (arrived) mark_arrival(v, i, 0);
  }
}

/* The steps between one sensor's readings. */
typedef struct {
  uint8_t of_length[MAX_GAP + 1];
  int count;
  int interval; /* the length that most of them agree on, or 1 */
} gaps;

/* The length of the gap that has `rank` shorter ones before it. */
static int sorted_gap(const gaps *all, int rank) {
  int length = 1;
  while (length < MAX_GAP && (rank -= all->of_length[length]) >= 0) length++;
  return length;
}

static gaps find_gaps(const arrivals *its) {
  gaps all = {{0}, 0, 1};
  for (int age = 0, previous = -1; age < HISTORY_STEPS; age++) {
    if (!arrived_at(its, age)) continue;
    if (previous >= 0) all.of_length[age - previous < MAX_GAP ? age - previous : MAX_GAP]++, all.count++;
    previous = age;
  }
  const int quartile = sorted_gap(&all, all.count / 4);
  int agreeing = 0; /* with jitter, rounded to steps */
  for (int length = quartile; length <= MAX_GAP && 4 * length <= 5 * quartile + 4; length++)
    agreeing += all.of_length[length];
  if (agreeing >= MIN_REGULAR_GAPS && 2 * agreeing > all.count) all.interval = quartile;
  return all;
}

/* Over some steps, a reading was due at every `interval`, and so many arrived. */
typedef struct {
  int steps, interval, arrived;
} tally;

static tally count_arrivals(const arrivals *its, int steps, int interval) {
  const int oldest = oldest_age(its);
  tally sum = {steps < oldest ? steps : oldest, interval, 0};
  for (int age = 0; age < sum.steps; age++) sum.arrived += arrived_at(its, age);
  return sum;
}

static real due(tally sum) { return (real)sum.steps / (real)sum.interval; }

/* How far the arrivals fall short of half, in standard deviations of a binomial with p = 1/2. */
static real short_of_half(real expected, int arrived) {
  return (expected - 2 * (real)arrived) / root(expected > 0 ? expected : 1);
}

/* In any window. A sensor is not held to a faster rate than it has shown twice. */
static bool falls_short(const arrivals *its, real limit) {
  const gaps all = find_gaps(its);
  const int second = sorted_gap(&all, 1), interval = second > all.interval ? second : all.interval;
  for (int steps = SHORTEST_WINDOW; all.count >= MIN_GAPS && steps <= HISTORY_STEPS; steps *= 2) {
    const tally sum = count_arrivals(its, steps, interval);
    if (short_of_half(due(sum), sum.arrived) > limit) return true;
  }
  return false;
}

/* Sensors on one line are lost together. They share a pattern, which is evidence only once. */
static bool is_new_pattern(const constants *k, const policy_supervisor *v, int i) {
  for (int j = 0; j < i; j++) {
    if (GET(k->is_followed[j]) != 0 && !memcmp(&v->arrivals[j], &v->arrivals[i], sizeof(arrivals)))
      return false;
  }
  return GET(k->is_followed[i]) != 0;
}

/* Pools the sensors' counts, which finds severe loss before any one sensor has enough gaps to judge. */
static bool all_fall_short(const constants *k, const policy_supervisor *v, bool in_safe, real limit) {
  real expected = 0;
  int arrived = 0, long_gaps = 0;
  bool any_fast = false;
  EACH_SENSOR(i) {
    if (!is_new_pattern(k, v, i)) continue;
    const gaps all = find_gaps(&v->arrivals[i]);
    const tally sum = count_arrivals(&v->arrivals[i], HISTORY_STEPS, all.interval);
    if (!sum.steps || 3 * sum.arrived * sum.interval > sum.steps) return false; /* loses under 2/3 */
    expected += due(sum);
    arrived += sum.arrived;
    long_gaps += all.count - all.of_length[1];
    any_fast |= sorted_gap(&all, 0) <= MAX_FAST_GAP;
  }
  return long_gaps > 1 && (in_safe || any_fast) && short_of_half(expected, arrived) > limit;
}

static bool any_lossy(const policy_supervisor *v) {
  EACH_SENSOR(i) {
    if (v->lossy[i]) return true;
  }
  return false;
}

/* Finds the sensors that lose most of their readings, though never for long at a time. */
static void judge_loss(const constants *k, policy_supervisor *v, bool in_safe) {
  if (!v->suspect && !any_lossy(v)) return;
  v->suspect = 0;
  const real limit = GET(k->max_shortfall[in_safe]);
  const bool all_short = all_fall_short(k, v, in_safe, limit);
  bool recovered = true; /* all must at once, since over time each one alone will seem to by chance */
  EACH_SENSOR(i) {
    if (!v->lossy[i]) continue;
    const tally sum = count_arrivals(&v->arrivals[i], RECOVERY_STEPS, find_gaps(&v->arrivals[i]).interval);
    recovered &= 2 * sum.arrived * sum.interval >= sum.steps;
  }
  EACH_SENSOR(i) {
    v->lossy[i] = GET(k->is_followed[i]) != 0 &&
                  (all_short || (v->lossy[i] && !recovered) || falls_short(&v->arrivals[i], limit));
  }
}

/* Whether sensors have been lost for too long, or too often, for control to go on. A set point never is. */
static bool budget_is_spent(const constants *k, const policy_supervisor *v, const sensor *sensors) {
  int measuring = 0, lost_at_start = 0, lost = 0, lost_by_default = 0;
  uint32_t readings = 0;
  EACH_SENSOR(i) {
    const real missed = (real)sensors[i].missed_steps;
    if (v->lossy[i] || missed > GET(k->budget[i])) return true;
    if (GET(k->is_set_point[i]) != 0) continue;
    measuring++;
    readings = sensors[i].valid_count > readings ? sensors[i].valid_count : readings;
    lost_at_start += missed > GET(k->startup_budget[0]);
    lost += missed > GET(k->joint_budget[0]);
    lost_by_default += missed > GET(k->joint_budget[0]) && GET(k->has_own_budget[i]) == 0;
  }
  const bool is_starting = readings && (real)readings < GET(k->startup_readings[0]);
  return (is_starting && lost_at_start == measuring) || (lost && lost == measuring) || lost_by_default > 1;
}
