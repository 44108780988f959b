/* ---- The nonlinear MPC from sample to sample: estimate, plan, move. ---- */

/* Take in state->measured, one sample on. A bad value is held. */
static int record_measured(loop_state *state)
{
    int status = LOOP_OK;
    shift(state->history);
#if WITH_MEASURED
    for (int i = 0; i < LOOP_ND; i++) {
        if (is_good(state->measured[i])) {
            state->history[LOOP_NU + i] = state->measured[i];
        } else {
            status = LOOP_LOST_SIGNAL;
        }
    }
#endif
    return status;
}

/* The plant is taken to be at the model's start, with inputs that have always held. */
static void start_estimate(loop_state *state, const real y[])
{
    (void)y;
#if WITH_MEASURED
    memcpy(&state->history[LOOP_NU], measured_rest, sizeof measured_rest);
#endif
    record_measured(state);
    record_move(state->history, state->u);
    for (int age = 1; age < LOOP_AGES; age++) shift(state->history);
    restart_filter(state);
}

static int absurd_output(const loop_state *state, const real expected[], const real change[])
{
    for (int j = LOOP_NY; j < SIGNALS; j++) {
        const real z = expected[j] + dot(state->work.C[j], change, LOOP_NX);
        if (is_absurd(state, j - LOOP_NY, z)) return 1;
    }
    return 0;
}

static int control(loop_state *state, const real y[], const real setpoint[])
{
    real expected[SIGNALS], reading[LOOP_NY], change[LOOP_NX], wanted[LOOP_NU];
    int status = record_measured(state), leapt = 0;
    outset now;
    now.t = REAL(state->sample) * LOOP_SAMPLE_TIME;
    now.setpoint = setpoint;

    expect(state, now.t, expected);
    for (int j = 0; j < LOOP_NY; j++) {
        reading[j] = y[j];
        if (is_lost_spare(j, y[j])) {
            reading[j] = is_good(expected[j]) ? expected[j] : 0;
            status |= LOOP_LOST_SIGNAL;
        }
        leapt |= leaps(reading[j], state->y[j], setpoint[j]);
    }
    correct(state, y, expected, change);

    /* The controller acts on the measurement. The estimate serves only the prediction. */
    propose(state, reading, setpoint, now.memory, now.proposed);
    const int overloaded =
        leapt && (absurd_move(state, now.proposed) || absurd_output(state, expected, change));
    if (overloaded || !all_finite(reading, LOOP_NY)) {
        state->work.belief = state->prior;
    } else {
        state->unread = 0;
        keep_within_the_model(state, now.t);
    }

    state->iterations = 0;
    if (overloaded || !all_finite(now.proposed, LOOP_NU)) {
        memset(state->departures, 0, sizeof state->departures);
        status |= miss(state);
    } else {
        resume(state, reading, setpoint, now.memory, now.proposed);
        for (int i = 0; i < LOOP_NU; i++) {
            /* A new limit on the input overrules its rate limit, or the two could contradict. */
            now.previous[i] = clip(state->u[i], state->u_min[i], state->u_max[i]);
        }
        status |= plan_departures(state, &now);
        for (int i = 0; i < LOOP_NU; i++) wanted[i] = now.proposed[i] + state->departures[i];
        apply(state, wanted);
        law_learn(state, reading, setpoint, now.memory, now.proposed);
        memcpy(state->y, reading, sizeof reading);
    }

    record_move(state->history, state->u);
    return predict(state, now.t) ? status : status | LOOP_SOLVE_FAILED;
}
