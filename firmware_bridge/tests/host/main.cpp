// The Arduino library on the host, under sanitisers, with a clock that the test sets.
//
// Each line of standard input is one request, and the last line of each answer is a dot:
//   encode KIND SEQUENCE HEX     prints "wrote HEX"
//   decode HEX                   prints "frame KIND SEQUENCE HEX" for each frame found
//   poll MILLISECONDS HEX        a link with 2 sensors and 2 commands receives HEX at that time
//   send A B                     that link sends two readings
//   port CAPACITY READS          empties the port, and sets whether the host reads it. If the host does not,
//                                a write that does not fit prints "blocked"
//
// With any argument, the port never reports its room, as on mbed.
#include <ShredLink.h>

#include <iostream>
#include <sstream>

static uint32_t clockMs;
uint32_t millis() { return clockMs; }

static void print(const uint8_t *bytes, size_t size) {
  while (size--) printf("%02x", *bytes++);
  printf("\n");
}

static std::vector<uint8_t> readHex(std::istream &words) {
  std::string hex;
  words >> hex;
  std::vector<uint8_t> bytes;
  for (size_t i = 0; i < hex.size(); i += 2) bytes.push_back(std::stoi(hex.substr(i, 2), nullptr, 16));
  return bytes;
}

size_t Stream::write(const uint8_t *bytes, size_t size) {
  if (!hostReads && unread + size > capacity) {
    printf("blocked\n");
    return 0;
  }
  if (!hostReads) unread += size;
  printf("wrote ");
  print(bytes, size);
  return size;
}

int main(int arguments, char **) {
  static const float safe[] = {0.5, -0.5};
  Stream port;
  port.reportsRoom = arguments == 1;
  ShredLink<2, 2> shred(port, [](const float *v) { printf("drove %g %g\n", v[0], v[1]); }, safe, 100);
  shred.begin();
  std::cout << "." << std::endl;

  for (std::string line, request; std::getline(std::cin, line); std::cout << "." << std::endl) {
    std::istringstream words(line);
    words >> request;
    if (request == "encode") {
      unsigned kind, sequence;
      words >> kind >> sequence;
      const auto body = readHex(words);
      const shred_frame frame = {uint8_t(kind), uint16_t(sequence), body.data(), body.size()};
      std::vector<uint8_t> wire(SHRED_WIRE_SIZE(body.size()));
      port.write(wire.data(), shred_encode(&frame, wire.data()));
    } else if (request == "decode") {
      std::vector<uint8_t> content(SHRED_CONTENT_SIZE(1020));
      shred_decoder decoder;
      shred_decoder_init(&decoder, content.data(), content.size());
      shred_frame frame;
      for (uint8_t byte : readHex(words)) {
        if (!shred_decode(&decoder, byte, &frame)) continue;
        printf("frame %u %u ", frame.kind, frame.sequence);
        print(frame.body, frame.size);
      }
    } else if (request == "poll") {
      words >> clockMs;
      for (uint8_t byte : readHex(words)) port.received.push_back(byte);
      shred.poll();
    } else if (request == "port") {
      words >> port.capacity >> port.hostReads;
      port.unread = 0;
    } else {
      float readings[2];
      words >> readings[0] >> readings[1];
      shred.send(readings);
    }
  }
}
