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
#if WITH_NONLINEAR
#define LOOP_SOLVE_FAILED 2 /* or a prediction or the estimate diverged: the best plan's move */
#else
#define LOOP_SOLVE_FAILED 2 /* no certified optimum: the base controller's move, within limits */
#endif
#define LOOP_LOST_SIGNAL 4  /* a spare sensor or a measured disturbance is lost: control goes on */
#define LOOP_BAD_LIMITS 8   /* limits that are NaN or contradict each other: the input is held */
#define LOOP_GONE_SAFE 16   /* no good reading for safe_after: the input goes to u_safe */
#define LOOP_NOT_INITIALISED 32 /* no loop_init yet: the input is u_safe, or without one u_bias */

#if WITH_PREVIEW
/* What is known of the future, as rows from the next sample on. The last row holds, and rows past
 * LOOP_HORIZON are not read. With NULL or no rows, the present value or the MPC's own limit holds.
 * It also stands in for a bad entry, for which the status has LOOP_LOST_SIGNAL: a NaN, a size of
 * 1e30 or more, or limits that cross. */
typedef struct {
#if WITH_SETPOINTS
    const loop_real *setpoint; /* LOOP_NY in a row */
    int setpoint_rows;
#endif
#if WITH_FORECAST
    const loop_real *measured; /* LOOP_ND in a row; only those marked "ahead" above are read */
    int measured_rows;
#endif
#if WITH_OUTPUTS
    const loop_real *z_min, *z_max; /* LOOP_NZ in a row; the design's back-off is added */
    int z_min_rows, z_max_rows;
#else
    int unused; /* C has no empty struct */
#endif
} loop_preview;

#endif
#if WITH_MPC
#if WITH_NONLINEAR
/* The solver's workspace. */
typedef struct {
    loop_real slopes[LOOP_ROWS * (LOOP_HORIZON + 1L) / 2 * LOOP_NU], length[LOOP_ROWS];
#else
/* The solver's workspace, which also carries one sample's working set to the next. */
typedef struct {
#endif
#if WITH_ROW_LIMITS
    loop_real lower[LOOP_ROWS], upper[LOOP_ROWS];
#else
    loop_real lower[LOOP_CHANNELS], upper[LOOP_CHANNELS];
#endif
    loop_real offset[LOOP_ROWS], multiplier[LOOP_ROWS], scratch[LOOP_ROWS];
    loop_real w[LOOP_VARIABLES];
    loop_real basis[LOOP_VARIABLES][LOOP_VARIABLES];
    int held_row[LOOP_VARIABLES];
    int held, warm;
    long pivots; /* used in the last attempt */
    signed char segment[LOOP_ROWS];
} loop_solver;

#endif
#if WITH_NONLINEAR
/* Departures from the base controller and inputs from now on, and outputs from the next sample. */
typedef struct {
    loop_real v[LOOP_VARIABLES], u[LOOP_VARIABLES], z[LOOP_HORIZON * LOOP_NZ];
} loop_plan;

/* The plant's state and then the disturbances, all absolute. */
typedef struct {
    loop_real mean[LOOP_NX], covariance[LOOP_NX][LOOP_NX];
} loop_belief;

/* What would be too large for a small stack. Nothing in it outlasts a step. */
typedef struct {
    loop_belief belief;
    loop_plan best, tried;
    loop_real history[LOOP_AGES * LOOP_SOURCES];
    loop_real jacobian[LOOP_STATES][LOOP_COLUMNS], local[LOOP_STATES * LOOP_COLUMNS];
    loop_real stage[LOOP_STATES][LOOP_COLUMNS], rate[LOOP_STATES][LOOP_COLUMNS];
    loop_real sum[LOOP_STATES][LOOP_COLUMNS];
    loop_real sensed[(LOOP_NY + LOOP_NZ) * LOOP_COLUMNS], C[LOOP_NY + LOOP_NZ][LOOP_NX];
    loop_real dx[2][LOOP_STATES][LOOP_VARIABLES], dy[LOOP_NY][LOOP_VARIABLES];
    loop_real dmemory[LOOP_MEMORY][LOOP_VARIABLES];
} loop_workspace;

#endif
typedef struct {
    /* loop_init sets these as designed. Change them between steps; INFINITY is no limit.
     * A new range for the input overrules its rate limit, and also binds u_safe. */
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
#if WITH_CLOCK

    /* Steps since loop_init: the row of a schedule, and the time in the plant's equations, in
     * samples. Set it between steps, for example to start a day again. */
    unsigned long sample;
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
    loop_real fading[LOOP_NU]; /* added to the controller's move on the way back from u_safe */
#endif
    unsigned long missed; /* samples since the last good reading */
    unsigned long ready;
    int started, bumpless;
#if WITH_SETPOINTS
    loop_real coming_setpoint[LOOP_HORIZON * LOOP_NY];
#endif
#if WITH_FORECAST
    loop_real coming_measured[LOOP_HORIZON * LOOP_ND]; /* infinite where the present value holds */
#endif
#if WITH_MOVING_LIMITS
    loop_real coming_min[LOOP_HORIZON * LOOP_NZ], coming_max[LOOP_HORIZON * LOOP_NZ];
#endif
#if WITH_MPC
#if WITH_NONLINEAR
    loop_belief prior; /* what is expected at the next sample */
    int unread;        /* whether no reading has corrected the start yet */
    int iterations;    /* Gauss-Newton steps in the last sample */
    loop_real history[LOOP_AGES * LOOP_SOURCES]; /* newest first */
    loop_real departures[LOOP_VARIABLES];        /* as planned in the last sample */
    loop_workspace work;
#else
    loop_real prior[LOOP_NX]; /* the state expected at the next sample */
#if WITH_MEASURED
    loop_real history[LOOP_AGES * LOOP_ND]; /* newest first */
#endif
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
#if WITH_PREVIEW

/* The same, with what is known of the future. ahead may be NULL. */
int loop_step_ahead(loop_state *state, const loop_real y[], const loop_real setpoint[],
                    const loop_preview *ahead, loop_real u[]);
#endif

#ifdef __cplusplus
}
#endif

#endif
