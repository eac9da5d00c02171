/* The network as emx-onnx-cgen writes it. The two states take turns, so that none is copied. */
#include "model.c"
#include "peer.h"

static float h[2][1][HIDDEN], c[2][1][HIDDEN];
static int now;

static void forget(void) {
  memset(h, 0, sizeof h);
  memset(c, 0, sizeof c);
}

static void forward(const float *inputs, float *command) {
  model((const void *)inputs, h[now], c[now], (void *)command, h[!now], c[!now]);
  now = !now;
}
