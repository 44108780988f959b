/* ---- An extended Kalman filter of the state, the inputs' loads and spare sensors' offsets ---- */

enum { DISTURBANCES = LOOP_NX - LOOP_STATES, DRIVING = LOOP_STATES + LOOP_NU };

static void restart_filter(loop_state *state)
{
    memcpy(state->prior.mean, first_mean, sizeof first_mean);
    memcpy(state->prior.covariance, first_covariance, sizeof first_covariance);
    state->unread = 1;
}

/* From slopes for the state and for the inputs' taps, those for an estimate. */
static void gather(real gathered[], const real slopes[], int columns)
{
    memset(gathered, 0, LOOP_NX * sizeof(real));
    memcpy(gathered, slopes, LOOP_STATES * sizeof(real));
    for (int n = 0; n < columns - LOOP_STATES; n++) {
        gathered[LOOP_STATES + tap_source[n % INPUT_TAPS]] += slopes[LOOP_STATES + n];
    }
}

/* The signals that the prior expects. Their slopes go to work.C. */
static void expect(loop_state *state, real t, real expected[])
{
    loop_workspace *work = &state->work;
    sense(t, state->prior.mean, state->history, expected, work->sensed);
    for (int j = 0; j < SIGNALS; j++) {
        gather(work->C[j], &work->sensed[j * ARGUMENTS], ARGUMENTS);
#if WITH_OFFSETS
        add_multiple(&work->C[j][LOOP_STATES], 1, &sensor_offsets[j * DISTURBANCES], DISTURBANCES);
#endif
        screen(work->C[j], LOOP_NX);
    }
}

/* Take one reading, with the slopes c, into the covariance P and the mean's change. */
static void take_reading(real P[][LOOP_NX], real change[], const real c[], real error, real noise)
{
    real gain[LOOP_NX], row[LOOP_NX] = {0};
    for (int i = 0; i < LOOP_NX; i++) {
        gain[i] = dot(P[i], c, LOOP_NX);
        add_multiple(row, c[i], P[i], LOOP_NX);
    }
    const real spread = dot(row, c, LOOP_NX) + noise;
    for (int i = 0; i < LOOP_NX; i++) gain[i] /= spread > 0 ? spread : 1;
    add_multiple(change, error, gain, LOOP_NX);
    for (int i = 0; i < LOOP_NX; i++) { /* Joseph's form, which rounding cannot make indefinite */
        add_multiple(P[i], -gain[i], row, LOOP_NX);
        add_multiple(P[i], noise * gain[i] - dot(P[i], c, LOOP_NX), gain, LOOP_NX);
    }
}

/* Make work.belief the prior after the readings that are not lost, and `change` its mean's. */
static void correct(loop_state *state, const real y[], const real expected[], real change[])
{
    loop_belief *belief = &state->work.belief;
    real(*P)[LOOP_NX] = belief->covariance;
    *belief = state->prior;
    memset(change, 0, LOOP_NX * sizeof(real));
    for (int j = 0; j < LOOP_NY; j++) {
        if (is_lost_spare(j, y[j])) continue;
        const real *c = state->work.C[j], square = dot(c, c, LOOP_STATES);
        const real error = y[j] - expected[j] - dot(c, change, LOOP_NX);
        if (state->unread && square > 0) { /* the plant is not where it was taken to start */
            const real way = error / square;
            for (int i = 0; i < LOOP_STATES; i++) add_multiple(P[i], way * c[i] * way, c, LOOP_STATES);
        }
        take_reading(P, change, c, error, measurement_cov[j]);
    }
    add_multiple(belief->mean, 1, change, LOOP_NX);
    for (int i = 0; i < LOOP_NX; i++) {
        for (int j = 0; j < i; j++) P[i][j] = P[j][i] = (P[i][j] + P[j][i]) / 2;
    }
}

/* Noise can take a state to where the equations fail, as below an empty tank's floor. */
static void keep_within_the_model(loop_state *state, real t)
{
    real levels[TAPS], rate[LOOP_STATES];
    pick(levels, state->history, newer_age, &state->work.belief.mean[LOOP_STATES]);
    plant_rate(t, state->work.belief.mean, levels, rate);
    if (!all_finite(rate, LOOP_STATES)) state->work.belief = state->prior;
}

/* to = (F from)', for the slopes F of a whole estimate over one sample */
static void carry(const loop_workspace *work, real to[][LOOP_NX], real from[][LOOP_NX])
{
    for (int i = 0; i < LOOP_NX; i++) {
        real slopes[LOOP_NX], row[LOOP_NX] = {0};
        if (i < LOOP_STATES) {
            gather(slopes, work->jacobian[i], LOOP_COLUMNS);
            for (int j = 0; j < DRIVING; j++) add_multiple(row, slopes[j], from[j], LOOP_NX);
        }
        for (int j = 0; j < LOOP_NX; j++) to[j][i] = i < LOOP_STATES ? row[j] : from[i][j];
    }
}

static void add_noise(loop_state *state, real t)
{
    real(*P)[LOOP_NX] = state->prior.covariance;
#if WITH_DIFFUSION
    real levels[TAPS], *noise = state->work.local;
    pick(levels, state->history, newer_age, &state->work.belief.mean[LOOP_STATES]);
    plant_intensity(t, state->work.belief.mean, levels, noise);
    for (int n = 0; n < LOOP_STATES * LOOP_STATES; n++) noise[n] *= LOOP_SAMPLE_TIME;
#else
    const real *noise = process_cov;
    (void)t, (void)plant_intensity;
#endif
    for (int i = 0; i < LOOP_STATES; i++) {
        const real least = LEAST_NOISE * state->prior.mean[i];
        add_multiple(P[i], 1, &noise[i * LOOP_STATES], LOOP_STATES);
        P[i][i] += least * least;
    }
    for (int i = 0; i < DISTURBANCES; i++) {
        add_multiple(&P[LOOP_STATES + i][LOOP_STATES], 1, &disturbance_cov[i * DISTURBANCES],
                     DISTURBANCES);
    }
}

/* Make the prior work.belief one sample on. Returns 0 if it has diverged, and so starts again. */
static int predict(loop_state *state, real t)
{
    loop_workspace *work = &state->work;
    loop_belief *prior = &state->prior;
    int sound = 1;
    memcpy(prior->mean, work->belief.mean, sizeof prior->mean);
    advance_with_slopes(work, t, prior->mean, state->history);
    carry(work, prior->covariance, work->belief.covariance);
    carry(work, work->belief.covariance, prior->covariance);
    memcpy(prior->covariance, work->belief.covariance, sizeof prior->covariance);
    add_noise(state, t);
    for (int i = 0; i < LOOP_NX; i++) {
        sound &= is_good(prior->mean[i]);
        for (int j = 0; j < LOOP_NX; j++) sound &= is_good(prior->covariance[i][j]);
    }
    if (!sound) restart_filter(state);
    return sound;
}
