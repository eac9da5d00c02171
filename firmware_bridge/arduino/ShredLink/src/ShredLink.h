// The microcontroller's end of a shred-edge link with format = "frames". See docs/guides/arduino.md.
#ifndef SHRED_LINK_H
#define SHRED_LINK_H

#include <Arduino.h>
#include <string.h>

#include "shred_frame.h"

static_assert(sizeof(float) == 4 && __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__,
              "frames carry little-endian float32");

// Sends `Sensors` readings a step to the host, and receives `Commands` values from it, over a serial port.
// If no valid command comes within the timeout, it drives the safe values by itself. It uses no heap.
template <uint8_t Sensors, uint8_t Commands>
class ShredLink {
 public:
  // Sets the outputs. Called with each new command, and with the safe values when commands stop.
  typedef void (*Drive)(const float *values);

  // For a board that only has sensors.
  explicit ShredLink(Stream &port) : port_(port) {
    static_assert(Commands == 0, "a link with commands needs a drive function, safe values and a timeout");
  }

  // `safe` is not copied, so it must outlive the link. `timeoutMs` must be at least two control periods.
  template <size_t Count>
  ShredLink(Stream &port, Drive drive, const float (&safe)[Count], uint16_t timeoutMs)
      : port_(port), drive_(drive), safe_(safe), timeoutMs_(timeoutMs) {
    static_assert(Count == Commands, "give one safe value for each command");
  }

  // Call from setup(), after the port's own begin(). Drives the safe values.
  void begin() {
    forgetInput();
    goSafe();
    greet();
    polledMs_ = millis();
  }

  // Call from loop(), as often as possible: the timeout is only as prompt as this is.
  void poll() {
    const uint32_t nowMs = millis();
    // If the sketch was busy for a whole timeout, the commands waiting in the port are too old to obey.
    const bool stalled = Commands && nowMs - polledMs_ >= timeoutMs_;
    polledMs_ = nowMs;

    // Read only what is already here, so that a flood cannot delay the check of the timeout.
    shred_frame frame;
    for (int left = port_.available(); left > 0; left--) {
      if (!shred_decode(&decoder_, (uint8_t)port_.read(), &frame)) continue;
      if (frame.kind == SHRED_HELLO && frame.size) onHello(frame);
      if (frame.kind == SHRED_COMMANDS && !stalled) onCommands(frame, nowMs);
    }
    if (stalled) forgetInput();

    if (driving_ && nowMs - commandedMs_ >= timeoutMs_) goSafe();
    if (!linked_ && nowMs - greetedMs_ >= kGreetEveryMs) greet();
  }

  // Sends one step's readings. NAN marks a sensor that has none.
  template <size_t Count>
  void send(const float (&readings)[Count]) {
    static_assert(Count == Sensors, "give one reading for each sensor");
    write<sizeof readings>(SHRED_READINGS, ++sent_, readings);
  }

  // Whether a host has agreed with us on the version and the counts.
  bool linked() const { return linked_; }

  // Whether the outputs are following commands. If not, they are at their safe values.
  bool driving() const { return driving_; }

 private:
  static const uint16_t kGreetEveryMs = 500;
  static const size_t kSlots = Commands ? Commands : 1;  // C++ has no empty arrays, and a hello needs room

  void onHello(const shred_frame &frame) {
    const uint8_t *hello = frame.body;  // version, sensors, commands. A count of 0: the host wants none
    linked_ = frame.size == 3 && hello[0] == SHRED_VERSION && (hello[1] == Sensors || hello[1] == 0) &&
              (hello[2] == Commands || hello[2] == 0);
    obeying_ = linked_ && hello[2] != 0;
    counting_ = false;
    if (driving_ && !obeying_) goSafe();
    greet();
  }

  void onCommands(const shred_frame &frame, uint32_t nowMs) {
    float values[kSlots];
    if (!obeying_ || frame.size != sizeof values) return;
    if (counting_ && !shred_is_newer(frame.sequence, received_)) return;
    for (size_t i = 0; i < kSlots; i++) {
      // Refuse NaN and infinity by their bits, since -ffast-math takes isnan() to be always false.
      const uint8_t *bytes = frame.body + 4 * i;
      if ((bytes[3] & 0x7F) == 0x7F && (bytes[2] & 0x80)) return;
    }
    memcpy(values, frame.body, sizeof values);
    received_ = frame.sequence;
    commandedMs_ = nowMs;
    counting_ = driving_ = true;
    drive_(values);
  }

  void goSafe() {
    counting_ = driving_ = false;
    if (drive_) drive_(safe_);
  }

  void greet() {
    const uint8_t greeting[] = {SHRED_VERSION, Sensors, Commands, linked_, (uint8_t)timeoutMs_,
                                (uint8_t)(timeoutMs_ >> 8)};
    write<sizeof greeting>(SHRED_GREETING, 0, greeting);
    greetedMs_ = millis();
  }

  void forgetInput() { shred_decoder_init(&decoder_, content_, sizeof content_); }

  template <size_t Size>
  void write(uint8_t kind, uint16_t sequence, const void *body) {
    const shred_frame frame = {kind, sequence, static_cast<const uint8_t *>(body), Size};
    uint8_t wire[SHRED_WIRE_SIZE(Size)];
    port_.write(wire, shred_encode(&frame, wire));
  }

  Stream &port_;
  const Drive drive_ = nullptr;
  const float *const safe_ = nullptr;
  const uint16_t timeoutMs_ = 0;

  shred_decoder decoder_ = {};
  uint8_t content_[SHRED_CONTENT_SIZE(4 * kSlots)] = {};
  uint32_t polledMs_ = 0, commandedMs_ = 0, greetedMs_ = 0;
  uint16_t sent_ = 0, received_ = 0;
  bool linked_ = false;
  bool obeying_ = false;   // the host's hello said that it would send commands
  bool counting_ = false;  // received_ is recent and from this host, so older frames can be refused
  bool driving_ = false;
};

#endif
