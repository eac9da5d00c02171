/* Runs uno.c's firmware in simavr, with its UART on standard input and output. Usage: simavr FIRMWARE.elf */
#include <simavr/avr_uart.h>
#include <simavr/sim_avr.h>
#include <simavr/sim_elf.h>
#include <stdio.h>
#include <unistd.h>

enum { GPIOR0 = 0x3E };

static void on_byte(avr_irq_t *irq, uint32_t byte, void *uart) { fputc((int)byte, uart); }

int main(int argc, char **argv) {
  static elf_firmware_t firmware;
  FILE *uart = fdopen(dup(STDOUT_FILENO), "w");
  dup2(STDERR_FILENO, STDOUT_FILENO); /* simavr prints its own notes there */
  if (argc != 2 || elf_read_firmware(argv[1], &firmware)) return 2;

  avr_t *avr = avr_make_mcu_by_name("atmega328p");
  avr_init(avr);
  avr_load_firmware(avr, &firmware);
  avr->frequency = 16000000;
  uint32_t no_console_no_sleep = 0;
  avr_ioctl(avr, AVR_IOCTL_UART_SET_FLAGS('0'), &no_console_no_sleep);
  avr_irq_t *lines = avr_io_getirq(avr, AVR_IOCTL_UART_GETIRQ('0'), 0);
  avr_irq_register_notify(lines + UART_IRQ_OUTPUT, on_byte, uart);

  for (;;) {
    const int state = avr_run(avr);
    if (state == cpu_Done || state == cpu_Crashed) return 1;
    if (!avr->data[GPIOR0]) continue;
    avr->data[GPIOR0] = 0;
    fflush(uart);
    const int byte = getchar();
    if (byte == EOF) return 0;
    avr_raise_irq(lines + UART_IRQ_INPUT, (uint32_t)byte);
  }
}
