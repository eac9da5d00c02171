/* An Uno in simavr, never ahead of the wall clock.
 *
 * Usage: uno SKETCH.elf SERIAL_FD A0_MILLIVOLTS A1_MILLIVOLTS
 * Whenever the H-bridge on pins 8 and 9 changes, prints its signed duty (of 255) and the
 * emulated milliseconds since the serial port last received a byte.
 * A line "PIN MILLIVOLTS" on stdin sets an analogue input, and is answered with the PWM duties of
 * pins 3 and 5. AREF is at 3.3 V.
 */
#include <fcntl.h>
#include <simavr/avr_adc.h>
#include <simavr/avr_uart.h>
#include <simavr/sim_avr.h>
#include <simavr/sim_elf.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

enum { HZ = 16000000, SLICE = HZ / 1000 };
enum { PORTB = 0x25, TCCR1A = 0x80, OCR1AL = 0x88, COM1A1 = 0x80 };
enum { PORTD = 0x2b, TCCR0A = 0x44, OCR0B = 0x48, TCCR2A = 0xb0, OCR2B = 0xb4, COMXB1 = 0x20 };

static int serial, receiver_full;

static void on_byte(avr_irq_t *irq, uint32_t value, void *unused) {
  const uint8_t byte = value;
  if (write(serial, &byte, 1) < 0) return; /* as on a wire, a byte that nobody takes is lost */
}

static void on_flow(avr_irq_t *irq, uint32_t value, void *full) { receiver_full = full && value; }

static int duty(const avr_t *avr) {
  const uint8_t *io = avr->data;
  const int magnitude = io[TCCR1A] & COM1A1 ? io[OCR1AL] : io[PORTB] & 2 ? 255 : 0;
  return io[PORTB] & 1 ? -magnitude : magnitude;
}

static int port_d_duty(const avr_t *avr, int pin, int control, int compare) {
  return avr->data[control] & COMXB1 ? avr->data[compare] : avr->data[PORTD] >> pin & 1 ? 255 : 0;
}

static void set_input(avr_t *avr, int pin, int millivolts) {
  avr_raise_irq(avr_io_getirq(avr, AVR_IOCTL_ADC_GETIRQ, ADC_IRQ_ADC0 + pin), millivolts);
}

static void obey_stdin(avr_t *avr) {
  char line[32] = "";
  int pin, millivolts;
  if (read(0, line, sizeof line - 1) <= 0 || sscanf(line, "%d %d", &pin, &millivolts) != 2) return;
  set_input(avr, pin, millivolts);
  printf("pwm %d %d\n", port_d_duty(avr, 3, TCCR2A, OCR2B), port_d_duty(avr, 5, TCCR0A, OCR0B));
  fflush(stdout);
}

static double now_s(void) {
  struct timespec now;
  clock_gettime(CLOCK_MONOTONIC, &now);
  return now.tv_sec + 1e-9 * now.tv_nsec;
}

int main(int argc, char **argv) {
  static elf_firmware_t sketch;
  if (argc != 5 || elf_read_firmware(argv[1], &sketch)) return 2;
  serial = atoi(argv[2]);
  fcntl(serial, F_SETFL, O_NONBLOCK);
  fcntl(0, F_SETFL, O_NONBLOCK);

  avr_t *avr = avr_make_mcu_by_name("atmega328p");
  avr_init(avr);
  avr_load_firmware(avr, &sketch);
  avr->frequency = HZ;
  avr->vcc = avr->avcc = 5000;
  avr->aref = 3300;
  for (int pin = 0; pin < 2; pin++) set_input(avr, pin, atoi(argv[3 + pin]));

  uint32_t no_console_no_sleep = 0;
  avr_ioctl(avr, AVR_IOCTL_UART_SET_FLAGS('0'), &no_console_no_sleep);
  avr_irq_t *uart = avr_io_getirq(avr, AVR_IOCTL_UART_GETIRQ('0'), 0);
  avr_irq_register_notify(uart + UART_IRQ_OUTPUT, on_byte, NULL);
  avr_irq_register_notify(uart + UART_IRQ_OUT_XON, on_flow, NULL);
  avr_irq_register_notify(uart + UART_IRQ_OUT_XOFF, on_flow, &receiver_full);

  avr_cycle_count_t heard = 0;
  for (int shown = 0, before = 0;;) {
    const double began_s = now_s();
    obey_stdin(avr);
    for (uint8_t byte; !receiver_full && read(serial, &byte, 1) == 1; heard = avr->cycle)
      avr_raise_irq(uart + UART_IRQ_INPUT, byte);
    for (const avr_cycle_count_t end = avr->cycle + SLICE; avr->cycle < end;) {
      const int state = avr_run(avr);
      if (state == cpu_Done || state == cpu_Crashed) return 1;
    }
    /* Seen twice, so that a slice which ends between the two pins' writes shows nothing. */
    if (duty(avr) == before && before != shown) {
      printf("duty %d %.1f\n", shown = before, 1000.0 * (avr->cycle - heard) / HZ);
      fflush(stdout);
    }
    before = duty(avr);
    const double spare_s = (double)SLICE / HZ - (now_s() - began_s);
    if (spare_s > 0) usleep(1e6 * spare_s);
  }
}
