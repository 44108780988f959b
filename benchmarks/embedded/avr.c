/* Linked with --wrap=main,--wrap=loop_step around loop_test.c, this gives it a serial port. It then
   prints the test's status, the bytes of RAM that were ever used, and the most cycles of a step. */
#include <avr/interrupt.h>
#include <avr/io.h>
#include <avr/sleep.h>
#include <stdio.h>

#include "loop.h"

enum { PAINT = 0xA5, CYCLES_A_TICK = 1024 };
extern unsigned char __heap_start;
static unsigned most_ticks;

int __real_main(void);
int __real_loop_step(loop_state *, const loop_real[], const loop_real[], loop_real[]);

static int send(char letter, FILE *stream)
{
    (void)stream;
    loop_until_bit_is_set(UCSR0A, UDRE0);
    UDR0 = (unsigned char)letter;
    return 0;
}

int __wrap_loop_step(loop_state *state, const loop_real y[], const loop_real r[], loop_real u[])
{
    TCNT1 = 0;
    const int status = __real_loop_step(state, y, r, u);
    const unsigned ticks = TCNT1 + 1;
    if (ticks > most_ticks) most_ticks = ticks;
    return status;
}

int __wrap_main(void)
{
    static FILE port;
    volatile unsigned char *byte;
    fdev_setup_stream(&port, send, NULL, _FDEV_SETUP_WRITE);
    stdout = &port;
    UCSR0B = 1 << TXEN0;
    TCCR1B = 1 << CS12 | 1 << CS10;
    for (byte = &__heap_start; (unsigned)byte < SP; byte++) *byte = PAINT;

    const int status = __real_main();
    for (byte = &__heap_start; *byte == PAINT; byte++) continue;
    const unsigned unused = (unsigned)(byte - &__heap_start);
    printf("result %d %u %lu\n", status || !unused, RAMEND + 1 - RAMSTART - unused,
           (unsigned long)most_ticks * CYCLES_A_TICK);
    cli();
    sleep_mode(); /* which ends the simulation */
    return 0;
}
