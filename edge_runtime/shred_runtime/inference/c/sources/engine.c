/* The entry points of the C engine. Python reads and writes the fields of `host` in place. */

typedef struct {
  constants k;
  controller s ALIGNED;
  real reading[SENSORS];
  float command[CONTROLS] ALIGNED;
} host;

void act_on_row(host *h) { compute_coefficients(&h->k, &h->s); }

void act_on_reading(host *h) {
  scale_reading(&h->k, &h->s, h->reading);
  act_on_row(h);
  decode(&h->k, &h->s, h->command);
}

void advance(host *h) {
  if (UPDATE_NEEDS_COEFFICIENTS) act_on_row(h);
  update_memory(&h->k, &h->s);
}
