/* The arithmetic of a step: linear layers and activations, for any processor.
 *
 * A layer's weights are stored input by input, so the inner loop runs over outputs whose sums stay in
 * registers, and an input that ReLU made zero is skipped whole. */

#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#if defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__ || defined(__ASSOCIATIVE_MATH__) || \
    defined(_M_FP_FAST)
#error "Compile this file without -ffast-math and -Ofast. They hide a missing reading, which is a NaN."
#endif

/* An AVR's flash has addresses of its own, so constants are read through GET. */
#ifdef __AVR__
#include <avr/pgmspace.h>
#define IN_FLASH PROGMEM
#define GET(x) ((float)pgm_read_float(&(x)))
#define GET_INT8(x) ((int8_t)pgm_read_byte(&(x)))
#else
#define IN_FLASH
#define GET(x) (x)
#define GET_INT8(x) (x)
#endif

/* LANES floats fill a register, and TILE registers hold sums at once. */
#if !(defined(__clang__) || defined(__GNUC__) && __GNUC__ >= 9) || defined(__AVR__)
#define LANES 1
#define TILE 4
#elif defined(__AVX512F__)
#define LANES 16
#define TILE 25
#elif defined(__AVX__)
#define LANES 8
#define TILE 12
#elif defined(__aarch64__)
#define LANES 4
#define TILE 24
#elif defined(__SSE2__)
#define LANES 4
#define TILE 12
#else
#define LANES 1
#define TILE 16
#endif

#define MIN_REGISTERS_TO_SKIP 4 /* in a narrower layer, finding the zeros takes longer than using them */

/* A loop that runs on to the end of a register needs no slow remainder. Its arrays have room for that. */
#define WHOLE_REGISTERS(count) (((count) + LANES - 1) / LANES * LANES)

#if TILE > 4
#define UNROLLED _Pragma("GCC unroll 25")
#define SPECIALISED static inline __attribute__((always_inline))
#else
#define UNROLLED
#define SPECIALISED static inline
#endif

#if LANES > 1
typedef float lanes __attribute__((vector_size(4 * LANES)));
typedef int32_t lane_bits __attribute__((vector_size(4 * LANES)));
#define PADDED(count) (((count) + 15) / 16 * 16)
#define ALIGNED __attribute__((aligned(64)))

SPECIALISED lanes load(const float *from) {
  lanes loaded;
  memcpy(&loaded, from, sizeof loaded);
  return loaded;
}

SPECIALISED lanes load_int8(const int8_t *from) {
  lane_bits widened = {0};
  UNROLLED for (int lane = 0; lane < LANES; lane++) widened[lane] = from[lane];
  return __builtin_convertvector(widened, lanes);
}

SPECIALISED lanes rectified(lanes x) { return (lanes)((lane_bits)x & ~(lane_bits)(x < 0.0f)); }
#else
typedef float lanes;
#define PADDED(count) (count)
#define ALIGNED

SPECIALISED lanes load(const float *from) { return GET(*from); }
SPECIALISED lanes load_int8(const int8_t *from) { return GET_INT8(*from); }
SPECIALISED lanes rectified(lanes x) { return x < 0.0f ? 0.0f : x; }
#endif

/* Each passes on a NaN in x, so that a policy that has diverged cannot look like one at its limit. */
SPECIALISED float minimum(float x, float limit) { return x > limit ? limit : x; }
SPECIALISED float maximum(float x, float limit) { return x < limit ? limit : x; }
SPECIALISED float relu(float x) { return maximum(x, 0.0f); }

/* A minimax fit to tanh, within 4e-7. It has no branch and no call, so compilers vectorise it. */
static inline float rational_tanh(float unbounded) {
  const float x = minimum(maximum(unbounded, -9.0f), 9.0f), z = x * x;
  const float p = 1.0f + z * (0.1338398f + z * (0.0034989961f + z * (2.0661264e-05f + z * 1.3419823e-08f)));
  const float q = 1.0f + z * (0.467173f + z * (0.025890207f + z * (0.00032910384f + z * 7.80473e-07f)));
  return x * p / q;
}

static inline float sigmoid(float x) { return 0.5f * rational_tanh(0.5f * x) + 0.5f; }

SPECIALISED void copy(float *to, const float *from, size_t count) { memcpy(to, from, count * sizeof *to); }

/* A layer's options. SPARSE: its inputs come from ReLU, so about half of them are zero. ADD: it adds to
 * what its outputs hold. */
enum { PLAIN = 0, SPARSE = 1, RELU = 2, ADD = 4, INT8 = 8 };

typedef struct {
  const void *weight; /* (inputs, PADDED(outputs)), of float, or with INT8 of int8_t */
  const float *scale, *bias;
  int inputs, outputs, options;
} layer;

/* Adds one input's share to the sums of the outputs from `first` on. */
SPECIALISED void accumulate(lanes *sums, int registers, layer w, const float *x, size_t input, int first) {
  const size_t row = input * PADDED((size_t)w.outputs) + (size_t)first;
  const float value = x[input];
  UNROLLED for (int j = 0; j < registers; j++) {
    sums[j] += value * (w.options & INT8 ? load_int8((const int8_t *)w.weight + row + j * LANES)
                                         : load((const float *)w.weight + row + j * LANES));
  }
}

/* Turns one register of sums into the outputs from `at` on, of which `left` are wanted. */
SPECIALISED void finish(float *y, lanes sum, layer w, int at, int left) {
  const size_t size = (size_t)(left < LANES ? left : LANES) * sizeof *y;
  if (w.options & INT8) sum *= load(w.scale + at);
  if (w.bias) sum += load(w.bias + at);
  if (w.options & ADD) {
    lanes held = {0};
    memcpy(&held, y + at, size);
    sum += held;
  }
  if (w.options & RELU) sum = rectified(sum);
  memcpy(y + at, &sum, size);
}

/* One row's `width` outputs from `first` on. `used` lists the `count` inputs to read, or is NULL for all. */
SPECIALISED void row_tile(float *y, const float *x, layer w, const uint16_t *used, int count, int first,
                          int width) {
  /* A sum waits for its last addition, so a narrow tile shares its inputs among several sets of sums. */
  const int registers = (width + LANES - 1) / LANES;
  const int sets = LANES == 1 || registers > 4 ? 1 : registers > 2 ? 2 : 4;
  lanes sums[TILE] = {0};
  int n = 0;
  for (; n + sets <= count; n += sets) {
    UNROLLED for (int set = 0; set < sets; set++)
      accumulate(sums + set * registers, registers, w, x, used ? used[n + set] : (size_t)(n + set), first);
  }
  for (; sets > 1 && n < count; n++) accumulate(sums, registers, w, x, used ? used[n] : (size_t)n, first);
  UNROLLED for (int j = 0; j < registers; j++) {
    lanes sum = sums[j];
    if (sets > 1) sum += sums[j + registers];
    if (sets > 2) sum += sums[j + 2 * registers] + sums[j + 3 * registers];
    finish(y, sum, w, first + j * LANES, width - j * LANES);
  }
}

SPECIALISED void linear_row(float *y, const float *x, layer w) {
  /* Tiles of about one width, so that no narrow one is left over. */
  const int registers = (w.outputs + LANES - 1) / LANES, tiles = (registers + TILE - 1) / TILE;
  const int width = (registers + tiles - 1) / tiles * LANES, rest = w.outputs % width;
  const int skips = w.options & SPARSE && registers >= MIN_REGISTERS_TO_SKIP;
  uint16_t nonzero[WIDEST_INPUT];
  int count = skips ? 0 : w.inputs;
  for (int input = 0; skips && input < w.inputs; input++) {
    uint32_t bits; /* ReLU's zero has none set, and they are quicker to test than a float */
    memcpy(&bits, x + input, sizeof bits);
    nonzero[count] = (uint16_t)input;
    count += bits != 0;
  }
  const uint16_t *used = skips ? nonzero : NULL;
  for (int first = 0; first + width <= w.outputs; first += width)
    row_tile(y, x, w, used, count, first, width);
  if (rest) row_tile(y, x, w, used, count, w.outputs - rest, rest);
}

/* A window's rows are taken BLOCK at a time, so that each weight is loaded once for all of them. */
#define BLOCK 4
#define BLOCK_WIDTH (LANES * (TILE > 20 ? 4 : TILE > 4 ? 2 : 1))

SPECIALISED void block_tile(float *y, const float *x, layer w, int first, int width) {
  const int registers = (width + LANES - 1) / LANES;
  lanes sums[TILE] = {0};
  for (int input = 0; input < w.inputs; input++) {
    UNROLLED for (int r = 0; r < BLOCK; r++)
        accumulate(sums + r * registers, registers, w, x + r * w.inputs, (size_t)input, first);
  }
  UNROLLED for (int r = 0; r < BLOCK; r++) {
    UNROLLED for (int j = 0; j < registers; j++)
      finish(y + r * w.outputs, sums[r * registers + j], w, first + j * LANES, width - j * LANES);
  }
}

SPECIALISED void linear_rows(float *y, const float *x, layer w, int rows) {
  const int width = BLOCK_WIDTH, rest = w.outputs % width;
  for (; LANES > 1 && rows >= BLOCK; rows -= BLOCK, x += BLOCK * w.inputs, y += BLOCK * w.outputs) {
    for (int first = 0; first + width <= w.outputs; first += width) block_tile(y, x, w, first, width);
    if (rest) block_tile(y, x, w, w.outputs - rest, rest);
  }
  for (; rows > 0; rows--, x += w.inputs, y += w.outputs) linear_row(y, x, w);
}

/* y = x W + b, where x is (rows, inputs) and y is (rows, outputs). `bias` may be NULL. */
SPECIALISED void linear(float *y, const float *x, const void *weight, const float *bias, int rows, int inputs,
                        int outputs, int options) {
  const layer w = {weight, NULL, bias, inputs, outputs, options};
  linear_rows(y, x, w, rows);
}

/* The same, where W is int8 levels times a scale for each output. */
SPECIALISED void linear_int8(float *y, const float *x, const void *levels, const float *scale,
                             const float *bias, int rows, int inputs, int outputs, int options) {
  const layer w = {levels, scale, bias, inputs, outputs, options | INT8};
  linear_rows(y, x, w, rows);
}
