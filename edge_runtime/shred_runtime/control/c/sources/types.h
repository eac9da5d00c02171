typedef $time policy_time; /* seconds on Linux, and elsewhere steps */

/* One sensor's recent health. */
typedef struct {
  policy_real last_value;  /* the last reading, good or not */
  policy_real last_valid;  /* the last good reading */
  uint32_t valid_count;    /* good readings so far */
  uint32_t missed_steps;   /* since the last good reading, not counting spikes */
  uint32_t outlier_streak; /* readings in a row that were far from both the forecast and last_valid */
  uint32_t repeats;        /* readings in a row that equalled the one before */
  uint8_t verdict, stuck;
} policy_sensor;

/* Bit n is set if a reading came n steps ago. */
typedef struct {
  uint32_t words[4];
} policy_arrivals;

typedef struct {
  policy_sensor sensors[POLICY_SENSORS];  /* in control, or as control last ended */
  policy_sensor presence[POLICY_SENSORS]; /* while not in control */
  policy_arrivals arrivals[POLICY_SENSORS];
  policy_real held[POLICY_SENSORS];                     /* each set point's last value */
  policy_real forecast[POLICY_SENSORS];                 /* of this step's reading */
  policy_real used[POLICY_SENSORS];                     /* that reading, with its bad values replaced */
  policy_real factor[POLICY_SENSORS][POLICY_SENSORS];   /* room to correct a forecast */
  float last_command[POLICY_CONTROLS];
  policy_time steps, since[$trips]; /* when each trip's condition began */
  int trip;
  uint8_t is_timing[$trips], verdicts[POLICY_SENSORS], lossy[POLICY_SENSORS];
  uint8_t mode, cause, steps_to_fade, suspect, unreachable, resume;
  uint8_t latched; /* the policy will not drive again until an operator asks */
} policy_supervisor;
