/* Test firmware for an ATmega328P at 16 MHz, in simavr. */
#include <avr/interrupt.h>
#include <avr/io.h>

#include "policy_hil.h"

static volatile uint16_t overflows;

ISR(TIMER1_OVF_vect) { overflows++; }

static uint8_t receive(void) {
  GPIOR0 = 1; /* tells the emulator to wait for a byte */
  loop_until_bit_is_set(UCSR0A, RXC0);
  return UDR0;
}

static void send(uint8_t byte) {
  loop_until_bit_is_set(UCSR0A, UDRE0);
  UDR0 = byte;
}

static uint32_t cycles(void) {
  cli();
  const uint16_t low = TCNT1, high = overflows + (bit_is_set(TIFR1, TOV1) && low < 0x8000);
  sei();
  return (uint32_t)high << 16 | low;
}

int main(void) {
  static policy_state state;
  const policy_hil_port port = {receive, send, cycles};
  UCSR0B = _BV(RXEN0) | _BV(TXEN0);
  TIMSK1 = _BV(TOIE1);
  TCCR1B = _BV(CS10);
  sei();
  policy_hil_serve(&port, &state);
}
