/* ---- The plant's equations. `levels` has the present value of each tap. ---- */

/* @equations */
/* ---- The plant from sample to sample.
 *
 * A history has a row for each age, newest first: the inputs, then the measured disturbances.
 * A tap is one delayed copy of one of these sources. Those of the inputs come first.
 */

#define SUBSTEP_TIME (LOOP_SAMPLE_TIME / REAL(SUBSTEPS))

enum { SIGNALS = LOOP_NY + LOOP_NZ, ARGUMENTS = LOOP_STATES + INPUT_TAPS };

/* One sample on, before its move. The newest row holds. */
static void shift(real history[])
{
    memmove(&history[LOOP_SOURCES], history, (LOOP_AGES - 1) * LOOP_SOURCES * sizeof(real));
}

static void record_move(real history[], const real u[])
{
#if WITH_LOAD
    for (int i = 0; i < LOOP_NU; i++) history[i] = u[i] + history[LOAD_AT + i];
#else
    memcpy(history, u, LOOP_NU * sizeof(real));
#endif
}

/* The taps at these ages, with the estimated loads on the inputs. */
static void pick(real levels[], const real history[], const int ages[], const real loads[])
{
    for (int n = 0; n < TAPS; n++) levels[n] = history[ages[n] * LOOP_SOURCES + tap_source[n]];
    for (int n = 0; n < INPUT_TAPS; n++) levels[n] += loads[tap_source[n]];
}

#if WITH_FRACTIONS
/* The share of a substep for which a tap has its newer value. */
static real newer_share(int n, int substep)
{
    return clip(REAL(substep + 1) - tap_switch[n], 0, 1);
}

#endif
/* The taps' means over a substep. */
static void drive(real levels[], const real history[], const real loads[], int substep)
{
    pick(levels, history, newer_age, loads);
#if WITH_FRACTIONS
    real older[TAPS];
    pick(older, history, older_age, loads);
    for (int n = 0; n < TAPS; n++) {
        levels[n] = older[n] + newer_share(n, substep) * (levels[n] - older[n]);
    }
#else
    (void)substep;
#endif
}

/* Take the state in an estimate one sample on. Each stage of the Runge-Kutta method starts along
 * the rate of the one before. The changes are summed apart from the state, which would round them. */
static void advance(real t, real mean[], const real history[])
{
    real change[LOOP_STATES] = {0}, levels[TAPS];
    for (int substep = 0; substep < SUBSTEPS; substep++) {
        real rate[LOOP_STATES] = {0}, sum[LOOP_STATES] = {0}, x[LOOP_STATES];
        drive(levels, history, &mean[LOOP_STATES], substep);
        for (int stage = 0; stage < STAGES; stage++) {
            const real lead = stage_lead[stage] * SUBSTEP_TIME;
            for (int i = 0; i < LOOP_STATES; i++) x[i] = (mean[i] + change[i]) + lead * rate[i];
            plant_rate(t + REAL(substep) * SUBSTEP_TIME + lead, x, levels, rate);
            for (int i = 0; i < LOOP_STATES; i++) sum[i] += stage_weight[stage] * rate[i];
        }
        add_multiple(change, SUBSTEP_TIME, sum, LOOP_STATES);
    }
    add_multiple(mean, 1, change, LOOP_STATES);
}

/* The variational equations: work->rate from work->stage, by the slopes in work->local. */
static void chain(loop_workspace *work, int substep)
{
    for (int i = 0; i < LOOP_STATES; i++) {
        const real *local = &work->local[i * ARGUMENTS];
        real row[LOOP_COLUMNS] = {0};
        for (int n = 0; n < INPUT_TAPS; n++) {
#if WITH_FRACTIONS
            row[LOOP_STATES + n] = newer_share(n, substep) * local[LOOP_STATES + n];
            row[ARGUMENTS + n] = local[LOOP_STATES + n] - row[LOOP_STATES + n];
#else
            row[LOOP_STATES + n] = local[LOOP_STATES + n];
            (void)substep;
#endif
        }
        for (int j = 0; j < LOOP_STATES; j++) {
            if (local[j] != 0) add_multiple(row, local[j], work->stage[j], LOOP_COLUMNS);
        }
        memcpy(work->rate[i], row, sizeof row);
    }
}

/* What is not finite, such as a slope at an empty tank, counts as 0. */
static void screen(real x[], int size)
{
    for (int i = 0; i < size; i++) x[i] = ABS(x[i]) < UNLIMITED ? x[i] : 0;
}

/* As `advance`, and work->jacobian gets the slopes: for the state, for the inputs' taps, and with
 * a fractional dead time for their older values. */
static void advance_with_slopes(loop_workspace *work, real t, real mean[], const real history[])
{
    real change[LOOP_STATES] = {0}, levels[TAPS];
    memset(work->jacobian, 0, sizeof work->jacobian);
    for (int i = 0; i < LOOP_STATES; i++) work->jacobian[i][i] = 1;
    for (int substep = 0; substep < SUBSTEPS; substep++) {
        real rate[LOOP_STATES] = {0}, sum[LOOP_STATES] = {0}, x[LOOP_STATES];
        memset(work->rate, 0, sizeof work->rate);
        memset(work->sum, 0, sizeof work->sum);
        drive(levels, history, &mean[LOOP_STATES], substep);
        for (int stage = 0; stage < STAGES; stage++) {
            const real lead = stage_lead[stage] * SUBSTEP_TIME;
            for (int i = 0; i < LOOP_STATES; i++) {
                x[i] = (mean[i] + change[i]) + lead * rate[i];
                for (int j = 0; j < LOOP_COLUMNS; j++) {
                    work->stage[i][j] = work->jacobian[i][j] + lead * work->rate[i][j];
                }
            }
            plant_rate_slopes(t + REAL(substep) * SUBSTEP_TIME + lead, x, levels, rate, work->local);
            chain(work, substep);
            for (int i = 0; i < LOOP_STATES; i++) {
                sum[i] += stage_weight[stage] * rate[i];
                add_multiple(work->sum[i], stage_weight[stage], work->rate[i], LOOP_COLUMNS);
            }
        }
        add_multiple(change, SUBSTEP_TIME, sum, LOOP_STATES);
        for (int i = 0; i < LOOP_STATES; i++) {
            add_multiple(work->jacobian[i], SUBSTEP_TIME, work->sum[i], LOOP_COLUMNS);
        }
    }
    add_multiple(mean, 1, change, LOOP_STATES);
    for (int i = 0; i < LOOP_STATES; i++) screen(work->jacobian[i], LOOP_COLUMNS);
}

/* y and then z for an estimate. Unless it is NULL, `slopes` gets ARGUMENTS of them for each. */
static void sense(real t, const real mean[], const real history[], real signals[], real slopes[])
{
    real levels[TAPS];
    pick(levels, history, sensor_age, &mean[LOOP_STATES]);
    if (slopes == NULL) {
        plant_signals(t, mean, levels, signals);
    } else {
        plant_signal_slopes(t, mean, levels, signals, slopes);
    }
#if WITH_OFFSETS
    add_product(signals, sensor_offsets, &mean[LOOP_STATES], SIGNALS, LOOP_NX - LOOP_STATES);
#endif
}
