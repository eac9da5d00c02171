// As much of Arduino as the library uses.
#pragma once

#include <cstdint>
#include <cstdio>
#include <deque>
#include <vector>

uint32_t millis();

struct Stream {
  std::deque<uint8_t> received;
  size_t capacity = 4096, unread = 0;  // of the bytes written. A write that does not fit blocks
  bool reportsRoom = true, hostReads = true;

  int availableForWrite() { return reportsRoom ? capacity - unread : 0; }
  int available() { return received.size(); }
  int read() {
    const int byte = received.front();
    received.pop_front();
    return byte;
  }
  size_t write(const uint8_t *bytes, size_t size);
};
