/* A Modbus device on libmodbus, which shares no code with pymodbus. It has 200 registers of each kind.
 *
 * Usage: modbus_server tcp PORT | modbus_server rtu SERIAL_FD UNIT_ID
 * Obeys lines on stdin, and answers each with "done":
 *   holding N WORD, input N WORD   set a register
 *   late MS 0                      hold the next reply back
 *   lose COUNT 0                   ignore that many requests
 * Prints each request that it obeys as "UNIT FUNCTION FIRST COUNT", and for a write then the registers.
 */
#include <modbus/modbus.h>
#include <netinet/in.h>
#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum { REGISTERS = 200, STDIN = 0, LISTENER, CLIENT };

static modbus_mapping_t *map;
static int late_ms, to_lose;

static int obey(void) {
  char what[16];
  int first, second;
  if (scanf("%15s %d %d", what, &first, &second) != 3 || getchar() != '\n') return 0;
  if (!strcmp(what, "holding")) map->tab_registers[first] = second;
  if (!strcmp(what, "input")) map->tab_input_registers[first] = second;
  if (!strcmp(what, "late")) late_ms = first;
  if (!strcmp(what, "lose")) to_lose = first;
  return puts("done");
}

static void answer(modbus_t *bus, const uint8_t *request, int size) {
  const uint8_t *pdu = request + modbus_get_header_length(bus);
  const int function = pdu[0], first = pdu[1] << 8 | pdu[2], count = function == 6 ? 1 : pdu[3] << 8 | pdu[4];
  if (to_lose) {
    to_lose--;
    return;
  }
  usleep(1000 * late_ms);
  late_ms = 0;
  modbus_reply(bus, request, size, map);
  printf("%d %d %d %d", pdu[-1], function, first, count);
  for (int i = first; function > 4 && i < first + count && i < REGISTERS; i++) printf(" %d", map->tab_registers[i]);
  puts("");
}

int main(int argc, char **argv) {
  const int is_tcp = argc == 3, number = atoi(argv[2]);
  modbus_t *bus = is_tcp ? modbus_new_tcp("127.0.0.1", number) : modbus_new_rtu("unused", 115200, 'N', 8, 1);
  struct pollfd watched[] = {{STDIN, POLLIN}, {-1, POLLIN}, {is_tcp ? -1 : number, POLLIN}};
  if (is_tcp && (watched[LISTENER].fd = modbus_tcp_listen(bus, 4)) < 0) return 1;
  if (!is_tcp) modbus_set_slave(bus, atoi(argv[3]));
  modbus_set_response_timeout(bus, 0, 1000); /* it sleeps this long after a bad request, or another unit's */
  map = modbus_mapping_new(0, 0, REGISTERS, REGISTERS);
  signal(SIGPIPE, SIG_IGN);
  setvbuf(stdin, NULL, _IONBF, 0);
  setvbuf(stdout, NULL, _IOLBF, 0);

  while (poll(watched, 3, -1) > 0) {
    if (watched[STDIN].revents && !obey()) return 0;
    if (watched[CLIENT].revents) {
      uint8_t request[MODBUS_MAX_ADU_LENGTH];
      modbus_set_socket(bus, watched[CLIENT].fd);
      const int size = modbus_receive(bus, request);
      if (size > 0) answer(bus, request, size);
      if (size == 0) modbus_receive(bus, request); /* it expects the other unit's reply, which never comes */
      if (size < 0 && is_tcp) close(watched[CLIENT].fd), watched[CLIENT].fd = -1;
    } else if (watched[LISTENER].revents) { /* as many a PLC does, it keeps only the newest connection */
      close(watched[CLIENT].fd);
      watched[CLIENT].fd = accept(watched[LISTENER].fd, NULL, NULL);
    }
  }
  return 1;
}
