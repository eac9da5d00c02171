/* All that the controller keeps in RAM. Its fields are private. */

#include <stdint.h>

#define POLICY_SENSORS $sensors
#define POLICY_CONTROLS $controls

typedef $real policy_real; /* a value in a sensor's units */

/* The recurrent state. */
typedef struct {
$memory
} policy_memory;
$supervisor_types
typedef struct {
$arrays
  policy_memory memory;$supervisor_field
} policy_state;
