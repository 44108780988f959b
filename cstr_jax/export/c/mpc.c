/* ---- The MPC: estimate the state, predict, and change the move to keep the limits ---- */

#if WITH_FLOAT
#define LARGEST_DEPARTURE REAL(8e4) /* in spans of the input; past it the move would be rounding */
#else
#define LARGEST_DEPARTURE REAL(1e7) /* in spans of the input; past it the move would be rounding */
#endif

/* Where each part of a prediction's starting point lies. All are deviations: the bias from its
 * designed value, and the rest from the model's. */
enum {
    ESTIMATE_AT = 0,
    MEMORY_AT = ESTIMATE_AT + LOOP_NX,
    PROPOSED_AT = MEMORY_AT + LOOP_MEMORY,
    PREVIOUS_AT = PROPOSED_AT + LOOP_NU,
    SETPOINT_AT = PREVIOUS_AT + LOOP_NU,
#if WITH_MEASURED
    HISTORY_AT = SETPOINT_AT + LOOP_NY,
    HISTORY = LOOP_AGES * LOOP_ND,
    COMING_AT = HISTORY_AT + HISTORY,
#else
    COMING_AT = SETPOINT_AT + LOOP_NY,
#endif
#if WITH_SETPOINTS
    FORECAST_AT = COMING_AT + LOOP_HORIZON * LOOP_NY,
#else
    FORECAST_AT = COMING_AT,
#endif
#if WITH_FORECAST
    BIAS_AT = FORECAST_AT + LOOP_HORIZON * LOOP_ND,
#else
    BIAS_AT = FORECAST_AT,
#endif
    SITUATION = BIAS_AT + LOOP_NU
};

#if WITH_MEASURED
/* Take in state->measured. A bad value is held. */
static int record_measured(loop_state *state)
{
    int status = LOOP_OK;
    memmove(&state->history[LOOP_ND], state->history, (HISTORY - LOOP_ND) * sizeof(real));
    for (int i = 0; i < LOOP_ND; i++) {
        if (is_good(state->measured[i])) {
            state->history[i] = state->measured[i] - measured_rest[i];
        } else {
            status = LOOP_LOST_SIGNAL;
        }
    }
    return status;
}

#endif
/* How far a measurement is from what the estimate state->prior expects. */
static real surprise_of(const loop_state *state, int j, real y)
{
    real expected = dot(&model_C[j * LOOP_NX], state->prior, LOOP_NX);
#if WITH_MEASURED
    expected += dot(&measured_C[j * HISTORY], state->history, HISTORY);
#endif
    return y - y_rest[j] - expected;
}

static void predict(const loop_state *state, const real estimate[], real next[])
{
    real du[LOOP_NU];
    subtract(du, state->u, u_rest, LOOP_NU);
    memcpy(next, model_offset, sizeof model_offset);
    add_product(next, model_A, estimate, LOOP_NX, LOOP_NX);
    add_product(next, model_B, du, LOOP_NX, LOOP_NU);
#if WITH_MEASURED
    add_product(next, measured_B, state->history, LOOP_NX, HISTORY);
#endif
}

/* Take the plant to have been at rest with state->y and state->u. */
static void start_estimate(loop_state *state, const real y[])
{
    real rest[LOOP_NX + LOOP_NY];
    memset(state->prior, 0, sizeof state->prior);
#if WITH_MEASURED
    for (int age = 0; age < LOOP_AGES; age++) record_measured(state);
#endif
    predict(state, state->prior, rest);
    for (int j = 0; j < LOOP_NY; j++) {
        rest[LOOP_NX + j] = is_lost_spare(j, y[j]) ? 0 : surprise_of(state, j, state->y[j]);
    }
    add_product(state->prior, model_at_rest, rest, LOOP_NX, LOOP_NX + LOOP_NY);
}

#if WITH_OUTPUTS
static int absurd_output(const loop_state *state, const real estimate[])
{
    for (int i = 0; i < LOOP_NZ; i++) {
        real z = z_rest[i] + dot(&model_Cz[i * LOOP_NX], estimate, LOOP_NX);
#if WITH_MEASURED
        z += dot(&measured_Cz[i * HISTORY], state->history, HISTORY);
#endif
        if (is_absurd(state, i, z)) return 1;
    }
    return 0;
}

#endif
/* The channels are the inputs, then their changes, then the outputs; each kind only if limited. */
static void pose_problem(loop_state *state, const real now[])
{
    loop_solver *s = &state->solver;
    subtract(s->lower, state->u_min, u_rest, LOOP_NU);
    subtract(s->upper, state->u_max, u_rest, LOOP_NU);
#if WITH_RATES
    for (int i = 0; i < LOOP_NU; i++) {
        s->lower[LOOP_NU + i] = LOOP_SAMPLE_TIME * state->rate_min[i];
        s->upper[LOOP_NU + i] = LOOP_SAMPLE_TIME * state->rate_max[i];
    }
#endif
#if WITH_MOVING_LIMITS
    for (int k = 0; k < LOOP_HORIZON; k++) {
        real *lower = &s->lower[k * LOOP_CHANNELS], *upper = &s->upper[k * LOOP_CHANNELS];
        memmove(lower, s->lower, (LOOP_CHANNELS - LOOP_NZ) * sizeof(real));
        memmove(upper, s->upper, (LOOP_CHANNELS - LOOP_NZ) * sizeof(real));
        subtract(&lower[LOOP_CHANNELS - LOOP_NZ], &state->coming_min[k * LOOP_NZ], z_rest, LOOP_NZ);
        subtract(&upper[LOOP_CHANNELS - LOOP_NZ], &state->coming_max[k * LOOP_NZ], z_rest, LOOP_NZ);
    }
#else
#if WITH_OUTPUTS
    subtract(&s->lower[LOOP_CHANNELS - LOOP_NZ], state->z_min, z_rest, LOOP_NZ);
    subtract(&s->upper[LOOP_CHANNELS - LOOP_NZ], state->z_max, z_rest, LOOP_NZ);
#endif
#endif
    memcpy(s->offset, at_origin, sizeof at_origin);
    for (int k = 0; k < SITUATION; k++) {
        if (now[k] != 0) add_multiple(s->offset, now[k], &forecast[k * LOOP_ROWS], LOOP_ROWS);
    }
}

#if WITH_FOLLOW
/* The controller's own future within the hard limits, as a plan in w, and each input's clipping
 * that lasts over the whole horizon. Returns whether there is any clipping. */
static int predict_clipping(const loop_solver *s, real plan[], real lasting[])
{
    int clipped = 0;
    for (int sample = 0; sample < LOOP_VARIABLES / LOOP_NU; sample++) {
        real departure[LOOP_NU] = {0};
        /* Backwards, so that an input's range overrules its rate. */
        for (int channel = HARD_CHANNELS - 1; channel >= 0; channel--) {
            const int row = sample * LOOP_CHANNELS + channel, i = channel % LOOP_NU;
            const real value = s->offset[row] + (clipped ? row_times(s, row, plan) : 0);
            departure[i] = clip(departure[i], s->lower[channel] - value, s->upper[channel] - value);
        }
        scale(&plan[sample * LOOP_NU], departure);
        for (int i = 0; i < LOOP_NU; i++) {
            lasting[i] = lasting_with(lasting[i], departure[i], sample);
            clipped |= departure[i] != 0;
        }
    }
    return clipped;
}

/* Returns 0 if the clipped controller keeps the output limits. Otherwise its future, faded by as
 * much as it passes them, is a plan w0 that costs nothing. Its effect goes into the rows, so that
 * the solver finds w - w0, and its first departure from the unclipped controller into `first`. */
static int follow_clipping(loop_solver *s, real first[])
{
    real plan[LOOP_VARIABLES] = {0}, lasting[LOOP_NU] = {0};
    real correction = 0;
    const int clipped = predict_clipping(s, plan, lasting);
    int broken = 0;
    for (int start = 0; start < LOOP_ROWS; start += LOOP_CHANNELS) {
        for (int channel = HARD_CHANNELS; channel < LOOP_CHANNELS; channel++) {
            const int row = start + channel, at = LIMIT_AT(start, channel);
            const real value = s->offset[row] + (clipped ? row_times(s, row, plan) : 0);
            const real excess = value - clip(value, s->lower[at], s->upper[at]);
            const real reach = row_length[LOOP_ROWS - LOOP_CHANNELS + channel];
            if (reach > 0) correction += (excess / reach) * (excess / reach);
            broken |= excess != 0;
        }
    }
    if (!broken || !clipped) return broken;

    fade(plan, lasting, correction);
    for (int row = 0; row < LOOP_ROWS; row++) s->offset[row] += row_times(s, row, plan);
    add_product(first, unscale, plan, LOOP_NU, LOOP_NU);
    return 1;
}

#endif
/* Add the best departure from the controller to wanted, unless it cannot be trusted. */
static int depart(loop_state *state, const real now[], real wanted[])
{
    real departure[LOOP_NU] = {0};
    pose_problem(state, now);
#if WITH_FOLLOW
    if (!follow_clipping(&state->solver, departure)) { /* no departure; `apply` clips the move */
        state->solver.pivots = 0;
        state->solver.warm = 0;
        return LOOP_OK;
    }
#endif
    if (!solve(&state->solver)) return LOOP_SOLVE_FAILED;
    add_product(departure, unscale, state->solver.w, LOOP_NU, LOOP_NU);
    for (int i = 0; i < LOOP_NU; i++) {
        const real most = LARGEST_DEPARTURE * input_scale(state, i, REAL(1e4) + ABS(state->u[i]));
        if (!(ABS(departure[i]) <= most)) return LOOP_SOLVE_FAILED;
    }
    add_multiple(wanted, 1, departure, LOOP_NU);
#if WITH_RATES
    /* That sum can round a move at the rate limit away, so `apply` is left to find it. */
    for (int i = 0; i < LOOP_NU && state->solver.warm; i++) {
        const int side = state->solver.segment[LOOP_NU + i];
        if (side != INSIDE) wanted[i] = side > 0 ? UNLIMITED : -UNLIMITED;
    }
#endif
    return LOOP_OK;
}

static int control(loop_state *state, const real y[], const real setpoint[])
{
    real now[SITUATION], reading[LOOP_NY], surprise[LOOP_NY], proposed[LOOP_NU], wanted[LOOP_NU];
    real *estimate = &now[ESTIMATE_AT], *memory = &now[MEMORY_AT];
    int status = LOOP_OK, leapt = 0;
#if WITH_MEASURED
    status |= record_measured(state);
    memcpy(&now[HISTORY_AT], state->history, sizeof state->history);
#endif
#if WITH_SETPOINTS
    for (int n = 0; n < LOOP_HORIZON * LOOP_NY; n++) {
        now[COMING_AT + n] = state->coming_setpoint[n] - y_rest[n % LOOP_NY];
    }
#endif
#if WITH_FORECAST
    for (int n = 0; n < LOOP_HORIZON * LOOP_ND; n++) {
        const real told = state->coming_measured[n];
        now[FORECAST_AT + n] =
            is_good(told) ? told - measured_rest[n % LOOP_ND] : state->history[n % LOOP_ND];
    }
#endif

    forget_runaway(state->prior, LOOP_NX, model_C, y, setpoint);
    for (int j = 0; j < LOOP_NY; j++) {
        reading[j] = y[j];
        if (is_lost_spare(j, y[j])) { /* it reads what the model expects, so corrects nothing */
            reading[j] = y_rest[j] - surprise_of(state, j, y_rest[j]);
            status |= LOOP_LOST_SIGNAL;
        }
        surprise[j] = surprise_of(state, j, reading[j]);
        leapt |= leaps(reading[j], state->y[j], setpoint[j]);
    }
    memcpy(estimate, state->prior, sizeof state->prior);
    add_product(estimate, model_gain, surprise, LOOP_NX, LOOP_NY);

    /* The controller acts on the measurement. The estimate serves only the prediction. */
    propose(state, reading, setpoint, memory, proposed);
#if WITH_OUTPUTS
    const int overloaded = leapt && (absurd_move(state, proposed) || absurd_output(state, estimate));
#else
    const int overloaded = leapt && absurd_move(state, proposed);
#endif

    if (overloaded || !all_finite(proposed, LOOP_NU)) {
        status |= miss(state);
    } else {
        resume(state, reading, setpoint, memory, proposed);
        subtract(&now[BIAS_AT], state->u_bias, designed_u_bias, LOOP_NU);
        subtract(&now[PROPOSED_AT], proposed, u_rest, LOOP_NU);
        subtract(&now[SETPOINT_AT], setpoint, y_rest, LOOP_NY);
        for (int i = 0; i < LOOP_NU; i++) {
            /* A new limit on the input overrules its rate limit, or the two could contradict. */
            now[PREVIOUS_AT + i] = clip(state->u[i], state->u_min[i], state->u_max[i]) - u_rest[i];
        }
        memcpy(wanted, proposed, sizeof wanted);
        status |= depart(state, now, wanted);
        apply(state, wanted);
        law_learn(state, reading, setpoint, memory, proposed);
        memcpy(state->y, reading, sizeof reading);
    }

    if (overloaded || !all_finite(estimate, LOOP_NX)) memcpy(estimate, state->prior, sizeof state->prior);
    predict(state, estimate, state->prior);
    return status;
}
