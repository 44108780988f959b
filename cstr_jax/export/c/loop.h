/* @about */
#ifndef LOOP_loop_H
#define LOOP_loop_H

#ifdef LOOP_OK
#error "LOOP_OK is taken, by a library or by a name that differs only in case: export with another name"
#endif

#if WITH_DOUBLE
#include <float.h>
#if DBL_MANT_DIG < 53
#error "this compiler's double has 32 bits, too few for this code: export with precision='float'"
#endif

#endif
#ifdef __cplusplus
extern "C" {
#endif

/* @sizes */

/* loop_step returns LOOP_OK, or a sum of the others. u is always safe to apply. */
#define LOOP_OK 0
#define LOOP_BAD_READING 1  /* a NaN or an overload: the input is held, unless it has gone safe */
#define LOOP_SOLVE_FAILED 2 /* no certified optimum: the law's own move, within the hard limits */
#define LOOP_LOST_SIGNAL 4  /* a spare sensor or a measured disturbance is lost: control goes on */
#define LOOP_BAD_LIMITS 8   /* limits that are NaN or contradict each other: the input is held */
#define LOOP_GONE_SAFE 16   /* no good reading for safe_after: the input goes to u_safe */
#define LOOP_NOT_INITIALISED 32 /* no loop_init yet: the input is u_safe, or without one u_bias */

#if WITH_MPC
/* The solver's workspace, which also carries one sample's working set to the next. */
typedef struct {
    loop_real lower[LOOP_CHANNELS], upper[LOOP_CHANNELS];
    loop_real offset[LOOP_ROWS], multiplier[LOOP_ROWS], scratch[LOOP_ROWS];
    loop_real w[LOOP_VARIABLES];
    loop_real basis[LOOP_VARIABLES][LOOP_VARIABLES];
    int held_row[LOOP_VARIABLES];
    int held, warm;
    long pivots; /* spent in the last attempt */
    signed char segment[LOOP_ROWS];
} loop_solver;

#endif
typedef struct {
    /* loop_init sets these as designed. Change them between steps; INFINITY is no limit. */
    loop_real u_min[LOOP_NU], u_max[LOOP_NU];
#if WITH_RATES
    loop_real rate_min[LOOP_NU], rate_max[LOOP_NU]; /* per time unit */
#endif
#if WITH_OUTPUTS
    loop_real z_min[LOOP_NZ], z_max[LOOP_NZ]; /* soft */
#endif
    loop_real u_bias[LOOP_NU]; /* a change acts in full at the next step, as feedforward */
#if WITH_MEASURED

    /* Write the measured disturbances' present values here before each step. */
    loop_real measured[LOOP_ND];
#endif

    /* The rest is the controller's own. */
    loop_real u[LOOP_NU]; /* the input now applied */
    loop_real y[LOOP_NY]; /* the last good reading */
    loop_real memory[LOOP_MEMORY];
#if WITH_PI
    loop_real memory_remainder[LOOP_MEMORY]; /* what rounding has left out of it */
#endif
#if WITH_RATES
    loop_real u_remainder[LOOP_NU]; /* what it has left out of a move at the rate limit */
#endif
#if WITH_SAFE
    loop_real fading[LOOP_NU]; /* added to the law's proposal on the way back from u_safe */
#endif
    unsigned long missed; /* samples since the last good reading */
    unsigned long ready;
    int started, bumpless;
#if WITH_MPC
    loop_real prior[LOOP_NX]; /* the state expected at the next sample */
#if WITH_MEASURED
    loop_real history[LOOP_AGES * LOOP_ND]; /* newest first */
#endif
    loop_solver solver;
#endif
} loop_state;

/* Call once, before the first step. Given the input u now applied, the start is bumpless;
 * u may be NULL. After a NaN in y or setpoint, the first good step makes the start instead. */
void loop_init(loop_state *state, const loop_real y[], const loop_real setpoint[], const loop_real u[]);
#if WITH_MEASURED

/* The same, for measured disturbances that are not at the model's operating point. */
void loop_init_measured(loop_state *state, const loop_real y[], const loop_real setpoint[],
                        const loop_real u[], const loop_real measured[]);
#endif

/* Call once a sample. Writes the input to apply into u, and returns 0 if all went well. */
int loop_step(loop_state *state, const loop_real y[], const loop_real setpoint[], loop_real u[]);

#ifdef __cplusplus
}
#endif

#endif
