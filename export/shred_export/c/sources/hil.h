/* The firmware's end of `shred-edge hil --target`: readings come in by a serial port, and commands go back.
 * It drives no pin. Include it in one file of a test build, and call policy_hil_serve.
 *
 * Protocol 1. Numbers are little-endian, and a CRC is the CRC-32 of all the message's bytes before it.
 *   'H'                   resets the controller. Answer: "shred" protocol:u8 fingerprint:u32 passed:u8 CRC
 *   'S' reading:f32[] CRC runs a step. Answer: mode:u8 rejected:u16 ticks:u32 command:f32[] CRC
 * Any other byte is ignored, as is a step whose CRC is wrong. */
#ifndef POLICY_HIL_H
#define POLICY_HIL_H

#include <stddef.h>

#include "policy.h"

typedef struct {
  uint8_t (*receive)(void); /* waits for a byte */
  void (*send)(uint8_t byte);
  uint32_t (*clock)(void); /* counts up. On a real board, in microseconds */
} policy_hil_port;

static uint32_t policy_hil_crc(uint32_t crc, const void *bytes, size_t size) {
  crc = ~crc;
  for (size_t i = 0; i < size; i++) {
    crc ^= ((const uint8_t *)bytes)[i];
    for (int bit = 0; bit < 8; bit++) crc = crc & 1 ? crc >> 1 ^ UINT32_C(0xEDB88320) : crc >> 1;
  }
  return ~crc;
}

/* Returns the CRC so far. */
static uint32_t policy_hil_send(const policy_hil_port *port, uint32_t crc, const void *bytes, size_t size) {
  for (size_t i = 0; i < size; i++) port->send(((const uint8_t *)bytes)[i]);
  return policy_hil_crc(crc, bytes, size);
}

static void policy_hil_receive(const policy_hil_port *port, void *bytes, size_t size) {
  for (size_t i = 0; i < size; i++) ((uint8_t *)bytes)[i] = port->receive();
}

/* Never returns. */
static void policy_hil_serve(const policy_hil_port *port, policy_state *state) {
  static float reading[POLICY_SENSORS], command[POLICY_CONTROLS];
  const uint32_t fingerprint = POLICY_FINGERPRINT;
  const uint8_t passed = policy_selftest(state);
  for (;;) {
    const uint8_t kind = port->receive();
    uint32_t crc;
    if (kind == 'H') {
      policy_reset(state);
      crc = policy_hil_send(port, 0, "shred\1", 6);
      crc = policy_hil_send(port, crc, &fingerprint, 4);
      crc = policy_hil_send(port, crc, &passed, 1);
      policy_hil_send(port, 0, &crc, 4);
    } else if (kind == 'S') {
      policy_hil_receive(port, reading, sizeof reading);
      policy_hil_receive(port, &crc, 4);
      if (crc != policy_hil_crc(policy_hil_crc(0, &kind, 1), reading, sizeof reading)) continue;
      const uint32_t start = port->clock();
      const uint8_t mode = (uint8_t)policy_step(state, reading, command);
      const uint32_t ticks = port->clock() - start;
      const uint16_t rejected = (uint16_t)policy_rejected(state);
      crc = policy_hil_send(port, 0, &mode, 1);
      crc = policy_hil_send(port, crc, &rejected, 2);
      crc = policy_hil_send(port, crc, &ticks, 4);
      crc = policy_hil_send(port, crc, command, sizeof command);
      policy_hil_send(port, 0, &crc, 4);
    }
  }
}

#endif
