/* Replays moves recorded from Python. Build it with loop.c for your target, and run it there:
 *
 *     cc -std=c99 -O2 loop.c loop_test.c -lm -o loop_test && ./loop_test
 *
 * It returns 0 if every move and every status agrees.
 */
#include "loop.h"

#include <math.h>
#include <stdio.h>
#include <string.h>

#ifdef __AVR__ /* where constants would otherwise be copied to RAM */
#include <avr/pgmspace.h>
#define IN_FLASH PROGMEM
#define COPY memcpy_P
#else
#define IN_FLASH
#define COPY memcpy
#endif
#define FETCH(into, table, row) COPY(&into, &table[(row) * (sizeof into / sizeof *table)], sizeof into)

typedef loop_real real;

#define UNLIMITED ((real)INFINITY)
#define NO_READING ((real)NAN)

/* @data */

int main(void)
{
    static loop_state state; /* static, since a target's stack may be small */
    real y[LOOP_NY], setpoint[LOOP_NY], u[LOOP_NU], wanted[LOOP_NU], allowed[LOOP_NU];
    real range[LOOP_NU], worst = 0;
    unsigned long repeats, samples = 0;
    unsigned char starts, ok;
    int episode = 0, mismatches = 0;

    FETCH(range, input_range, 0);
    for (int k = 0; k < RECORDS; k++) {
        FETCH(starts, recorded_starts, k);
        FETCH(repeats, recorded_repeats, k);
        FETCH(y, recorded_y, k);
        FETCH(setpoint, recorded_setpoint, k);
        FETCH(wanted, recorded_u, k);
        FETCH(allowed, recorded_tolerance, k);
        FETCH(ok, recorded_ok, k);
        if (starts) FETCH(u, first_u, episode);
        episode += starts;
#if WITH_MEASURED
        FETCH(state.measured, recorded_measured, k);
        if (starts) loop_init_measured(&state, y, setpoint, u, state.measured);
#else
        if (starts) loop_init(&state, y, setpoint, u);
#endif

        int status = LOOP_OK;
        for (unsigned long n = 0; n < repeats; n++) status |= loop_step(&state, y, setpoint, u);
        samples += repeats;
        int agrees = (status == LOOP_OK) == ok;
        for (int i = 0; i < LOOP_NU; i++) {
            const real error = u[i] < wanted[i] ? wanted[i] - u[i] : u[i] - wanted[i];
            agrees &= error <= allowed[i];
            worst = error / range[i] > worst ? error / range[i] : worst;
        }
        if (!agrees && mismatches++ < 10) {
            printf("move %d differs, with status %d, after %lu equal samples\n", k, status, repeats);
        }
    }

    /* In whole numbers, since a small printf may have no others. */
    printf("loop_test %s: %d of %d moves agree, over %lu samples; the worst error is %ld billionths "
           "of the range\n",
           mismatches ? "FAILED" : "passed", RECORDS - mismatches, RECORDS, samples,
           (long)((worst < 2 ? worst : 2) * (real)1e9));
    return mismatches != 0;
}
