/* Replays moves recorded from Python. Build it with loop.c for your target, and run it there:
 *
 *     cc -std=c99 -O2 loop.c loop_test.c -lm -o loop_test && ./loop_test
 *
 * It returns 0 if every move and every status agrees.
 */
#include "loop.h"

#include <math.h>
#include <stdio.h>

typedef loop_real real;

#define UNLIMITED ((real)INFINITY)
#define NO_READING ((real)NAN)

/* @data */

int main(void)
{
    static loop_state state; /* static, since a target's stack may be small */
    real u[LOOP_NU], worst = 0;
    int mismatches = 0;

    for (int k = 0; k < SAMPLES; k++) {
        const real *y = &recorded_y[k * LOOP_NY], *setpoint = &recorded_setpoint[k * LOOP_NY];
#if WITH_MEASURED
        const real *measured = &recorded_measured[k * LOOP_ND];
        if (starts[k]) loop_init_measured(&state, y, setpoint, first_u, measured);
        for (int i = 0; i < LOOP_ND; i++) state.measured[i] = measured[i];
#else
        if (starts[k]) loop_init(&state, y, setpoint, first_u);
#endif
        const int status = loop_step(&state, y, setpoint, u);
        int agrees = (status == LOOP_OK) == recorded_ok[k];
        for (int i = 0; i < LOOP_NU; i++) {
            const real error = (u[i] - recorded_u[k * LOOP_NU + i]) / input_range[i];
            const real size = error < 0 ? -error : error;
            agrees &= size <= TOLERANCE;
            worst = size > worst ? size : worst;
        }
        if (!agrees && mismatches++ < 10) printf("sample %d differs, with status %d\n", k, status);
    }

    /* In whole numbers, since a small printf may have no others. */
    printf("loop_test %s: %d of %d moves agree; the worst error is %ld billionths of the range\n",
           mismatches ? "FAILED" : "passed", SAMPLES - mismatches, SAMPLES,
           (long)((worst < 2 ? worst : 2) * (real)1e9));
    return mismatches != 0;
}
