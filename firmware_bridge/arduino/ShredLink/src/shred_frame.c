#include "shred_frame.h"

#define CRC_START 0xFFFFFFFFul
#define CRC_RESIDUE 0xDEBB20E3ul /* the result for any message followed by its own CRC */

/* Bit by bit, since a table would take 1 kB of a small chip's memory. */
static uint32_t crc_add(uint32_t crc, const uint8_t *bytes, size_t size) {
  while (size--) {
    crc ^= *bytes++;
    for (uint8_t bit = 0; bit < 8; bit++) crc = crc & 1 ? (crc >> 1) ^ 0xEDB88320ul : crc >> 1;
  }
  return crc;
}

/* A COBS encoder, which replaces each zero by the distance to the next. */
typedef struct {
  uint8_t *code; /* where the length of the current run goes */
  uint8_t *next;
} stuffer;

static void end_run(stuffer *out) {
  *out->code = (uint8_t)(out->next - out->code);
  out->code = out->next++;
}

static void stuff(stuffer *out, const uint8_t *bytes, size_t size) {
  for (; size--; bytes++) {
    if (*bytes) *out->next++ = *bytes;
    if (!*bytes || out->next - out->code == 0xFF) end_run(out);
  }
}

size_t shred_encode(const shred_frame *frame, uint8_t *wire) {
  const uint8_t head[] = {frame->kind, (uint8_t)frame->sequence, (uint8_t)(frame->sequence >> 8)};
  const uint32_t crc = ~crc_add(crc_add(CRC_START, head, sizeof head), frame->body, frame->size);
  const uint8_t tail[] = {(uint8_t)crc, (uint8_t)(crc >> 8), (uint8_t)(crc >> 16), (uint8_t)(crc >> 24)};

  stuffer out = {wire + 1, wire + 2};
  stuff(&out, head, sizeof head);
  stuff(&out, frame->body, frame->size);
  stuff(&out, tail, sizeof tail);
  end_run(&out);
  wire[0] = *out.code = 0;
  return (size_t)(out.next - wire);
}

void shred_decoder_init(shred_decoder *decoder, uint8_t *content, size_t capacity) {
  *decoder = (shred_decoder){.content = content, .capacity = capacity};
}

static void append(shred_decoder *decoder, uint8_t byte) {
  if (decoder->size < decoder->capacity) {
    decoder->content[decoder->size++] = byte;
  } else {
    decoder->overflowed = true;
  }
}

static bool finish(shred_decoder *decoder, shred_frame *frame) {
  uint8_t *content = decoder->content;
  const size_t size = decoder->size;
  const bool whole = !decoder->overflowed && !decoder->run_left && size >= SHRED_CONTENT_SIZE(0);
  shred_decoder_init(decoder, content, decoder->capacity);
  if (!whole || crc_add(CRC_START, content, size) != CRC_RESIDUE) return false;

  frame->kind = content[0];
  frame->sequence = (uint16_t)(content[1] | (unsigned)content[2] << 8);
  frame->body = content + 3;
  frame->size = size - SHRED_CONTENT_SIZE(0);
  return true;
}

bool shred_decode(shred_decoder *decoder, uint8_t byte, shred_frame *frame) {
  if (byte == 0) return finish(decoder, frame);
  if (decoder->run_left) {
    append(decoder, byte);
    decoder->run_left--;
  } else {
    if (decoder->zero_owed) append(decoder, 0);
    decoder->run_left = (uint8_t)(byte - 1);
    decoder->zero_owed = byte != 0xFF;
  }
  return false;
}
