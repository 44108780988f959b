/* Linked with --wrap=main,--wrap=loop_step around loop_test.c, this prints the state's size and
   the deepest stack of any step, library routines included. */
#include <stdint.h>
#include <stdio.h>

#include "loop.h"

enum { WORDS = 16384 };
static const uint32_t paint = 0xC5A3E197u;
static unsigned deepest;

int __real_main(void);
int __real_loop_step(loop_state *, const loop_real[], const loop_real[], loop_real[]);

int __wrap_loop_step(loop_state *state, const loop_real y[], const loop_real r[], loop_real u[])
{
    volatile uint32_t *top;
    unsigned depth;
    int status;

    __asm__ volatile("mov %0, sp" : "=r"(top));
    for (depth = WORDS; depth > 0; depth--)
        *(top - depth) = paint;
    status = __real_loop_step(state, y, r, u);
    for (depth = WORDS; depth > deepest && *(top - depth) == paint; depth--)
        continue;
    deepest = depth;
    return status;
}

int __wrap_main(void)
{
    int status = __real_main();

    printf("\n%u %u\n", (unsigned)sizeof(loop_state), 4 * deepest);
    return status || deepest == WORDS;
}
