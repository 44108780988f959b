/* ---- The interface ---- */

#define READY 0x6C6F6F70UL /* which a state is unlikely to hold by chance */

/* With no earlier reading to compare with, the move must be more absurd. */
static int overloaded_at_start(const loop_state *state, const real y[], const real setpoint[])
{
    real memory[LOOP_MEMORY], proposed[LOOP_NU];
    int leapt = 0;
    for (int j = 0; j < FOLLOWED; j++) leapt |= leaps(y[followed[j]], 0, setpoint[followed[j]]);
    if (!leapt) return 0;
    law_start(state, memory, setpoint, setpoint, state->u);
    law_propose(state, memory, y, setpoint, proposed);
    for (int i = 0; i < LOOP_NU; i++) {
        const real most = REAL(1e4) * input_scale(state, i, REAL(1e8));
        if (!(ABS(proposed[i] - state->u[i]) <= most)) return 1;
    }
    return 0;
}

/* Fill the memory from a first reading, unless it has a NaN, which would stay there for good. */
static void start(loop_state *state, const real y[], const real setpoint[])
{
    for (int j = 0; j < FOLLOWED; j++) {
        if (!all_finite(&y[followed[j]], 1) || !all_finite(&setpoint[followed[j]], 1)) return;
    }
    if (!all_finite(state->u_bias, LOOP_NU)) return;
    /* So would an overload, or a lost spare sensor. The setpoint stands in for them. */
    const int overloaded = overloaded_at_start(state, y, setpoint);
    for (int j = 0; j < LOOP_NY; j++) {
        state->y[j] = overloaded || !all_finite(&y[j], 1) ? setpoint[j] : y[j];
    }
    law_start(state, state->memory, state->y, setpoint, state->bumpless ? state->u : NULL);
#if WITH_MPC
    start_estimate(state, y);
#endif
    state->started = 1;
}

#if WITH_MEASURED
void loop_init(loop_state *state, const loop_real y[], const loop_real setpoint[], const loop_real u[])
{
    loop_init_measured(state, y, setpoint, u, measured_rest);
}

void loop_init_measured(loop_state *state, const loop_real y[], const loop_real setpoint[],
                        const loop_real u[], const loop_real measured[])
#else
void loop_init(loop_state *state, const loop_real y[], const loop_real setpoint[], const loop_real u[])
#endif
{
    /* The arguments are copied first, since they may point into the state. */
    const int bumpless = u != NULL && all_finite(u, LOOP_NU);
    real present[LOOP_NU], reading[LOOP_NY];
    memcpy(reading, y, sizeof reading);
    for (int i = 0; i < LOOP_NU; i++) {
        present[i] = clip(bumpless ? u[i] : designed_u_bias[i], designed_u_min[i], designed_u_max[i]);
    }
#if WITH_MEASURED
    real values[LOOP_ND];
    memcpy(values, measured, sizeof values);
#endif

    memset(state, 0, sizeof *state);
    state->ready = READY;
    memcpy(state->u_bias, designed_u_bias, sizeof state->u_bias);
    memcpy(state->u_min, designed_u_min, sizeof state->u_min);
    memcpy(state->u_max, designed_u_max, sizeof state->u_max);
#if WITH_RATES
    memcpy(state->rate_min, designed_rate_min, sizeof state->rate_min);
    memcpy(state->rate_max, designed_rate_max, sizeof state->rate_max);
#endif
#if WITH_OUTPUTS
    memcpy(state->z_min, designed_z_min, sizeof state->z_min);
    memcpy(state->z_max, designed_z_max, sizeof state->z_max);
#endif
#if WITH_MEASURED
    memcpy(state->measured, values, sizeof values);
#endif
    memcpy(state->u, present, sizeof present);
    state->bumpless = bumpless;
    start(state, reading, setpoint);
}

int loop_step(loop_state *state, const loop_real y[], const loop_real setpoint[], loop_real u[])
#if WITH_PREVIEW
{
    return loop_step_ahead(state, y, setpoint, NULL, u);
}

int loop_step_ahead(loop_state *state, const loop_real y[], const loop_real setpoint[],
                    const loop_preview *ahead, loop_real u[])
#endif
{
    int status = LOOP_BAD_LIMITS;
    if (state->ready != READY) {
        for (int i = 0; i < LOOP_NU; i++) {
#if WITH_SAFE
            u[i] = clip(u_safe[i], designed_u_min[i], designed_u_max[i]);
#else
            u[i] = clip(designed_u_bias[i], designed_u_min[i], designed_u_max[i]);
#endif
        }
        return LOOP_NOT_INITIALISED;
    }
#if WITH_MOVING_LIMITS
    if (limits_are_sound(state) && find_own_limits(state)) {
#else
    if (limits_are_sound(state)) {
#endif
#if WITH_PREVIEW
        const int foreseen = look_ahead(state, setpoint, ahead);
#endif
        if (!state->started) start(state, y, setpoint);
        status = state->started ? control(state, y, setpoint) : miss(state);
#if WITH_PREVIEW
        if (!foreseen) status |= LOOP_LOST_SIGNAL;
#endif
    }
#if WITH_CLOCK
    if (state->sample < LAST_SAMPLE) state->sample++;
#endif
    memmove(u, state->u, sizeof state->u);
    return status;
}
