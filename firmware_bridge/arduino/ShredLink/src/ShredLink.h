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
//
// A native USB port blocks a write for as long as the host does not read, which would keep the timeout from
// firing. So the link drops readings rather than wait for the port: see writable().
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
    greetingDue_ = true;
    flush();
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
    if (!linked_ && nowMs - greetedMs_ >= kGreetEveryMs) greetingDue_ = true;
    flush();
  }

  // Sends one step's readings. NAN marks a sensor that has none. Dropped if the port is still busy.
  template <size_t Count>
  void send(const float (&readings)[Count]) {
    static_assert(Count == Sensors, "give one reading for each sensor");
    sent_++;  // even if they are dropped, so that the host can count the loss
    flush();
    if (idle()) startFrame(SHRED_READINGS, sent_, readings, sizeof readings);
  }

  // Whether a host has agreed with us on the version and the counts.
  bool linked() const { return linked_; }

  // Whether the outputs are following commands. If not, they are at their safe values.
  bool driving() const { return driving_; }

 private:
  static const uint16_t kGreetEveryMs = 500;
  static const size_t kSlots = Commands ? Commands : 1;  // C++ has no empty arrays, and a hello needs room
  static const size_t kGreetingSize = 6;
  static const size_t kWireSize = SHRED_WIRE_SIZE(4 * Sensors > kGreetingSize ? 4 * Sensors : kGreetingSize);
  // What may be written to a port that hides its room, after each command: a USB packet, or two frames.
  static const size_t kCredit = 2 * kWireSize > 64 ? 2 * kWireSize : 64;

  void onHello(const shred_frame &frame) {
    const uint8_t *hello = frame.body;  // version, sensors, commands. A count of 0: the host wants none
    linked_ = frame.size == 3 && hello[0] == SHRED_VERSION && (hello[1] == Sensors || hello[1] == 0) &&
              (hello[2] == Commands || hello[2] == 0);
    obeying_ = linked_ && hello[2] != 0;
    counting_ = false;
    if (driving_ && !obeying_) goSafe();
    greetingDue_ = true;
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
    credit_ = kCredit;
    counting_ = driving_ = true;
    drive_(values);
  }

  void goSafe() {
    counting_ = driving_ = false;
    if (drive_) drive_(safe_);
  }

  void forgetInput() { shred_decoder_init(&decoder_, content_, sizeof content_); }

  bool idle() const { return written_ == wireSize_; }

  // Goes on with the frame that is being sent, and then greets if that is due.
  void flush() {
    writeSome();
    if (!idle() || !greetingDue_) return;
    const uint8_t greeting[kGreetingSize] = {SHRED_VERSION, Sensors, Commands, linked_, (uint8_t)timeoutMs_,
                                             (uint8_t)(timeoutMs_ >> 8)};
    greetingDue_ = false;
    greetedMs_ = millis();
    startFrame(SHRED_GREETING, 0, greeting, sizeof greeting);
  }

  void startFrame(uint8_t kind, uint16_t sequence, const void *body, size_t size) {
    const shred_frame frame = {kind, sequence, static_cast<const uint8_t *>(body), size};
    wireSize_ = shred_encode(&frame, wire_);
    written_ = 0;
    writeSome();
    if (!portSize_) written_ = wireSize_;  // held until the next command, every reading would be a step old
  }

  void writeSome() {
    const size_t count = idle() ? 0 : writable(wireSize_ - written_);
    if (count) port_.write(wire_ + written_, count);
    written_ += count;
  }

  // How many of `wanted` bytes can be written now without holding up the timeout.
  size_t writable(size_t wanted) {
    const int reported = port_.availableForWrite();
    const size_t room = reported > 0 ? reported : 0;
    if (room > portSize_) portSize_ = room;
    if (!portSize_) return spendCredit(wanted) ? wanted : 0;
    // A sketch that only has sensors may poll seldom, so it gives an empty port even a larger frame whole.
    if (!Commands && room == portSize_) return wanted;
    return room < wanted ? room : wanted;
  }

  // Some ports, such as mbed's, always report no room. There only a command shows that the host is reading,
  // so each allows a few bytes. While the outputs are safe, a write that blocks does no harm.
  bool spendCredit(size_t size) {
    if (!driving_) return true;
    if (size > credit_) return false;
    credit_ -= size;
    return true;
  }

  Stream &port_;
  const Drive drive_ = nullptr;
  const float *const safe_ = nullptr;
  const uint16_t timeoutMs_ = 0;

  shred_decoder decoder_ = {};
  uint8_t content_[SHRED_CONTENT_SIZE(4 * kSlots)] = {};
  uint8_t wire_[kWireSize] = {};  // the frame being sent
  size_t wireSize_ = 0, written_ = 0;
  size_t portSize_ = 0;  // the most room that the port has ever reported
  size_t credit_ = 0;
  uint32_t polledMs_ = 0, commandedMs_ = 0, greetedMs_ = 0;
  uint16_t sent_ = 0, received_ = 0;
  bool greetingDue_ = false;
  bool linked_ = false;
  bool obeying_ = false;   // the host's hello said that it would send commands
  bool counting_ = false;  // received_ is recent and from this host, so older frames can be refused
  bool driving_ = false;
};

#endif
