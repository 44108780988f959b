/* Replays moves recorded from Python. Build it with loop.c for your target, and run it there:
 *
 *     cc -std=c99 -O2 loop.c loop_test.c -lm -o loop_test && ./loop_test
 *
 * It returns 0 if every move and every status agrees.
 */
#include "loop.h"

#include <math.h>
#if WITH_NONLINEAR
#include <stddef.h>
#endif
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

#if WITH_PREVIEW
/* What record k was told of the future, or NULL. */
static const loop_preview *ahead_of(int k)
{
    static loop_preview ahead;
    int place;
    FETCH(place, recorded_place, k);
    if (place < 0) return NULL;
#if WITH_SETPOINTS
    static real setpoint[TOLD * LOOP_NY];
    FETCH(setpoint, told_setpoint, place);
    ahead.setpoint = setpoint;
    ahead.setpoint_rows = TOLD;
#endif
#if WITH_FORECAST
    static real measured[TOLD * LOOP_ND];
    FETCH(measured, told_measured, place);
    ahead.measured = measured;
    ahead.measured_rows = TOLD;
#endif
#if WITH_TOLD_LIMITS
    static real z_min[TOLD * LOOP_NZ], z_max[TOLD * LOOP_NZ];
    FETCH(z_min, told_z_min, place);
    FETCH(z_max, told_z_max, place);
    ahead.z_min = z_min;
    ahead.z_max = z_max;
    ahead.z_min_rows = ahead.z_max_rows = TOLD;
#endif
    return &ahead;
}

#endif
#if WITH_NONLINEAR
static unsigned char before[offsetof(loop_state, work)];

/* Take the last step again, with the input held at Python's move. The recorded readings do not
 * answer to the moves here, so with an unstable plant a rounding error would grow at every step. */
static void follow_python(loop_state *state, const real y[], const real setpoint[], const real move[])
{
    real departures[LOOP_VARIABLES], u[LOOP_NU];
    memcpy(departures, state->departures, sizeof departures);
    memcpy(state, before, sizeof before);
    for (int i = 0; i < LOOP_NU; i++) state->u_min[i] = state->u_max[i] = move[i];
    for (int i = 0; i < LOOP_NZ; i++) state->z_min[i] = -(state->z_max[i] = UNLIMITED);
    loop_step(state, y, setpoint, u);
    memcpy(state, before, offsetof(loop_state, u_bias)); /* the limits */
    memcpy(state->departures, departures, sizeof departures);
}

#endif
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
#if WITH_NONLINEAR
        memcpy(before, &state, sizeof before);
#endif
#if WITH_PREVIEW
        const loop_preview *ahead = ahead_of(k);
        for (unsigned long n = 0; n < repeats; n++) {
            status |= ahead ? loop_step_ahead(&state, y, setpoint, ahead, u)
                            : loop_step(&state, y, setpoint, u);
        }
#else
        for (unsigned long n = 0; n < repeats; n++) status |= loop_step(&state, y, setpoint, u);
#endif
        samples += repeats;
        int agrees = (status == LOOP_OK) == ok;
        for (int i = 0; i < LOOP_NU; i++) {
            const real error = u[i] < wanted[i] ? wanted[i] - u[i] : u[i] - wanted[i];
            agrees &= error <= allowed[i];
            worst = error / range[i] > worst ? error / range[i] : worst;
        }
#if WITH_NONLINEAR
        if (repeats == 1) follow_python(&state, y, setpoint, wanted);
#endif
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
