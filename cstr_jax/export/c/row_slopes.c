/* ---- How the rows answer to w, along a plan. One pass carries the slopes for all of w, of which
 * only the samples so far have any effect.
 */

enum { OUTPUTS_AT = LOOP_CHANNELS - LOOP_NZ };

static real *row_at(loop_solver *s, int k, int channel)
{
    return &s->slopes[start_of(k * LOOP_CHANNELS + channel)];
}

static void add_if_any(real sum[], real factor, const real x[], int size)
{
    if (factor != 0) add_multiple(sum, factor, x, size);
}

/* Add the effect of the inputs' taps, which are these ages older than sample k. */
static void add_taps(loop_solver *s, real sum[], const real slopes[], const int ages[], int k)
{
    for (int n = 0; n < INPUT_TAPS; n++) {
        const int then = k - ages[n];
        if (then < 0) continue;
        add_if_any(sum, slopes[n], row_at(s, then, tap_source[n]), (then + 1) * LOOP_NU);
    }
}

/* The rows of the inputs at sample k, from work.dy: law_propose and the anti-windup, as slopes. */
static void law_slopes(loop_state *state, int k)
{
    loop_workspace *work = &state->work;
    const int past = k * LOOP_NU;
    for (int i = 0; i < LOOP_NU; i++) {
        real *du = row_at(&state->solver, k, i), *integral = work->dmemory[i];
        for (int j = 0; j < FOLLOWED; j++) {
            const real *dy = work->dy[followed[j]];
            add_if_any(integral, -LOOP_SAMPLE_TIME * ki[i * FOLLOWED + j], dy, past);
            add_if_any(du, -kp[i * FOLLOWED + j], dy, past);
#if WITH_DERIVATIVE
            const real gain = kd[i * FOLLOWED + j] / (filter_time[j] + LOOP_SAMPLE_TIME);
            add_if_any(du, -gain, dy, past);
            add_if_any(du, gain, work->dmemory[LOOP_NU + j], past);
#endif
        }
        add_multiple(du, 1, integral, past);
        memcpy(&du[past], &unscale[i * LOOP_NU], LOOP_NU * sizeof(real));
        add_multiple(&integral[past], LOOP_SAMPLE_TIME * kaw[i], &du[past], LOOP_NU);
#if WITH_RATES
        real *change = row_at(&state->solver, k, LOOP_NU + i);
        memcpy(change, du, (size_t)(past + LOOP_NU) * sizeof(real));
        if (k > 0) add_multiple(change, -1, row_at(&state->solver, k - 1, i), past);
#endif
    }
#if WITH_DERIVATIVE
    for (int j = 0; j < FOLLOWED; j++) {
        const real share = LOOP_SAMPLE_TIME / (filter_time[j] + LOOP_SAMPLE_TIME);
        real *filtered = work->dmemory[LOOP_NU + j];
        for (int n = 0; n < past; n++) filtered[n] += share * (work->dy[followed[j]][n] - filtered[n]);
    }
#endif
}

/* work.dx, work.dy and the rows of the outputs after sample k, by that sample's own slopes. */
static void plant_slopes(loop_state *state, int k)
{
    loop_workspace *work = &state->work;
    loop_solver *s = &state->solver;
    real(*before)[LOOP_VARIABLES] = work->dx[k % 2], (*after)[LOOP_VARIABLES] = work->dx[1 - k % 2];
    const int past = k * LOOP_NU, width = past + LOOP_NU;
    for (int i = 0; i < LOOP_STATES; i++) {
        const real *slopes = work->jacobian[i];
        memset(after[i], 0, sizeof after[i]);
        for (int j = 0; j < LOOP_STATES; j++) add_if_any(after[i], slopes[j], before[j], past);
        add_taps(s, after[i], &slopes[LOOP_STATES], newer_age, k);
#if WITH_FRACTIONS
        add_taps(s, after[i], &slopes[ARGUMENTS], older_age, k);
#endif
    }
    memset(work->dy, 0, sizeof work->dy);
    for (int i = 0; i < SIGNALS; i++) {
        const real *slopes = &work->sensed[i * ARGUMENTS];
        real *sum = i < LOOP_NY ? work->dy[i] : row_at(s, k, OUTPUTS_AT + i - LOOP_NY);
        for (int j = 0; j < LOOP_STATES; j++) add_if_any(sum, slopes[j], after[j], width);
        add_taps(s, sum, &slopes[LOOP_STATES], sensor_age, k + 1);
    }
}

static void find_row_slopes(loop_state *state, const outset *now, const loop_plan *plan)
{
    loop_workspace *work = &state->work;
    loop_solver *s = &state->solver;
    real mean[LOOP_NX], signals[SIGNALS];
    memcpy(mean, work->belief.mean, sizeof mean);
    memcpy(work->history, state->history, sizeof state->history);
    memset(work->dmemory, 0, sizeof work->dmemory);
    memset(s->slopes, 0, sizeof s->slopes);
    for (int k = 0; k < LOOP_HORIZON; k++) {
        const real t = now->t + REAL(k) * LOOP_SAMPLE_TIME;
        law_slopes(state, k);
        record_move(work->history, &plan->u[k * LOOP_NU]);
        advance_with_slopes(work, t, mean, work->history);
        pass_sample(state, k);
        sense(t + LOOP_SAMPLE_TIME, mean, work->history, signals, work->sensed);
        plant_slopes(state, k);
    }
    for (int row = 0; row < LOOP_ROWS; row++) {
        s->length[row] = SQRT(row_times(s, row, slope_of(s, row)));
    }
}
