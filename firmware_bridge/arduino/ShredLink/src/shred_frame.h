/* Encodes and decodes shred-edge frames (docs/reference/frames.md). Plain C99: no Arduino, no heap. */
#ifndef SHRED_FRAME_H
#define SHRED_FRAME_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

enum { SHRED_VERSION = 1 };
enum { SHRED_HELLO = 1, SHRED_GREETING = 2, SHRED_READINGS = 3, SHRED_COMMANDS = 4 };

/* Buffer sizes for a body of `body` bytes: with its kind, sequence number and CRC, and once encoded. */
#define SHRED_CONTENT_SIZE(body) ((body) + 7)
#define SHRED_WIRE_SIZE(body) (SHRED_CONTENT_SIZE(body) + SHRED_CONTENT_SIZE(body) / 254 + 3)

typedef struct {
  uint8_t kind;
  uint16_t sequence;
  const uint8_t *body;
  size_t size; /* of the body */
} shred_frame;

typedef struct {
  uint8_t *content;
  size_t capacity;
  size_t size;
  uint8_t run_left; /* bytes until the next COBS code */
  bool zero_owed;   /* a zero follows this run, unless the frame ends there */
  bool overflowed;
} shred_decoder;

/* Writes a frame to `wire`, which has room for SHRED_WIRE_SIZE(frame->size). Returns its length. */
size_t shred_encode(const shred_frame *frame, uint8_t *wire);

/* `content` has room for SHRED_CONTENT_SIZE of the largest body wanted. Larger frames are dropped. */
void shred_decoder_init(shred_decoder *decoder, uint8_t *content, size_t capacity);

/* True when `byte` ends an undamaged frame. Its body stays valid until the next call. */
bool shred_decode(shred_decoder *decoder, uint8_t byte, shred_frame *frame);

/* Compares two sequence numbers, allowing for their wrapping at 16 bits. */
static inline bool shred_is_newer(uint16_t sequence, uint16_t last) {
  return (uint16_t)(sequence - last - 1u) < 0x7FFFu;
}

#ifdef __cplusplus
}
#endif
#endif
