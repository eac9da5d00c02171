/* Test firmware for QEMU's mps2-an386, a Cortex-M4 with an FPU. The emulator loads and clears the RAM. */
#include "policy_hil.h"

#define REGISTER(address) (*(volatile uint32_t *)(address))
#define TIMER_CONTROL REGISTER(0x40000000)
#define TIMER_VALUE REGISTER(0x40000004)
#define TIMER_RELOAD REGISTER(0x40000008)
#define UART_DATA REGISTER(0x40004000)
#define UART_STATE REGISTER(0x40004004)
#define UART_CONTROL REGISTER(0x40004008)
#define UART_CLEAR_INTERRUPT REGISTER(0x4000400C)
#define UART_DIVIDER REGISTER(0x40004010)
#define NVIC_ENABLE REGISTER(0xE000E100)
#define NVIC_CLEAR_PENDING REGISTER(0xE000E280)
#define COPROCESSOR_ACCESS REGISTER(0xE000ED88)

enum {
  TX_FULL = 1,
  RX_FULL = 2,
  TX_ON = 1,
  RX_ON = 2,
  RX_INTERRUPT_ON = 8,
  RX_INTERRUPT = 2,
  UART_RX_LINE = 1
};

/* Interrupts are masked, so one that is pending only ends the sleep. */
static uint8_t receive(void) {
  while (!(UART_STATE & RX_FULL)) {
    __asm volatile("wfi");
    UART_CLEAR_INTERRUPT = RX_INTERRUPT;
    NVIC_CLEAR_PENDING = UART_RX_LINE;
  }
  return (uint8_t)UART_DATA;
}

static void send(uint8_t byte) {
  while (UART_STATE & TX_FULL) continue;
  UART_DATA = byte;
}

static uint32_t ticks(void) { return ~TIMER_VALUE; }

/* Not inlined, since its entry may save FPU registers. */
__attribute__((noinline)) static void serve(void) {
  static policy_state state;
  const policy_hil_port port = {receive, send, ticks};
  policy_hil_serve(&port, &state);
}

void reset(void) {
  COPROCESSOR_ACCESS |= 0xFu << 20; /* the FPU */
  __asm volatile("dsb; isb; cpsid i");
  TIMER_RELOAD = TIMER_VALUE = UINT32_MAX;
  TIMER_CONTROL = 1;
  UART_DIVIDER = 16;
  UART_CONTROL = TX_ON | RX_ON | RX_INTERRUPT_ON;
  NVIC_ENABLE = UART_RX_LINE;
  serve();
}
