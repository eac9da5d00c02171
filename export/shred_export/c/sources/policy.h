/* A feedback controller. Call policy_reset once, and then policy_step every POLICY_PERIOD_S seconds.
 *
$description
 *
 * It uses no heap and no global variable, so each policy_state is a controller of its own. */
#ifndef POLICY_CONTROLLER_H
#define POLICY_CONTROLLER_H

#include <stdbool.h>

#include "policy_state.h" /* policy_state, POLICY_SENSORS and POLICY_CONTROLS */

#define POLICY_PERIOD_S $period_s
#define POLICY_FINGERPRINT $fingerprint /* of the weights and settings */

#ifdef __cplusplus
extern "C" {
#endif

typedef enum {
  POLICY_WAITING, /* some sensor has not yet been heard. The command is the safe values */
  POLICY_LIVE,    /* every reading is good */
  POLICY_PARTIAL, /* the forecast stands in for some */
  POLICY_BLIND,   /* the forecast stands in for all */
  POLICY_SAFE     /* the policy has been stopped. The command is the safe values */
} policy_mode;

/* Forgets every reading, and starts anew. */
void policy_reset(policy_state *state);

/* Takes POLICY_SENSORS readings, with NAN for each that is missing, and gives POLICY_CONTROLS commands. */
policy_mode policy_step(policy_state *state, const float *reading, float *command);

/* A step in two halves, for the least delay: call policy_act, send the command, and call policy_advance. */
policy_mode policy_act(policy_state *state, const float *reading, float *command);
$functions

/* How many of the last step's readings were rejected, as spikes or as those of a stuck sensor. */
int policy_rejected(const policy_state *state);

/* Whether this build computes what training did, on stored readings. It leaves the state reset. */
bool policy_selftest(policy_state *state);

#ifdef __cplusplus
}
#endif
#endif
