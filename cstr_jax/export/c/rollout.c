/* ---- The future of the plant under the controller, plus departures from that controller ---- */

/* What a prediction starts from, beside work.belief and the history. */
typedef struct {
    real t;
    const real *setpoint;
    real memory[LOOP_MEMORY], proposed[LOOP_NU], previous[LOOP_NU];
} outset;

/* After its first move, a plan keeps a reserve in hand at both ends of an input's range. */
static real reserve_of(const loop_state *state, int i, int k)
{
    return k > 0 ? reserve[i] * input_scale(state, i, 0) : 0;
}

/* Take work.history from sample k of the horizon to the next. */
static void pass_sample(loop_state *state, int k)
{
    shift(state->work.history);
#if WITH_FORECAST
    for (int i = 0; i < LOOP_ND; i++) {
        const real told = state->coming_measured[k * LOOP_ND + i];
        state->work.history[LOOP_NU + i] = is_good(told) ? told : state->history[LOOP_NU + i];
    }
#else
    (void)k;
#endif
}

/* Fill in the plan for its departures, and change those to ones that keep the inputs' limits. */
static void roll_out(loop_state *state, const outset *now, loop_plan *plan)
{
    real mean[LOOP_NX], memory[LOOP_MEMORY], proposed[LOOP_NU], signals[SIGNALS];
    real *history = state->work.history;
    memcpy(mean, state->work.belief.mean, sizeof mean);
    memcpy(memory, now->memory, sizeof memory);
    memcpy(proposed, now->proposed, sizeof proposed);
    memcpy(history, state->history, sizeof state->history);
    for (int k = 0; k < LOOP_HORIZON; k++) {
        const real t = now->t + REAL(k) * LOOP_SAMPLE_TIME;
        real *u = &plan->u[k * LOOP_NU], *v = &plan->v[k * LOOP_NU];
        for (int i = 0; i < LOOP_NU; i++) {
            const real wanted = proposed[i] + v[i], kept = reserve_of(state, i, k);
            u[i] = clip(wanted, state->u_min[i] + kept, state->u_max[i] - kept);
#if WITH_RATES
            /* The range overrules the rate, which overrules the reserve. */
            const real previous = k > 0 ? u[i - LOOP_NU] : now->previous[i];
            u[i] = clip(u[i], previous + LOOP_SAMPLE_TIME * state->rate_min[i],
                        previous + LOOP_SAMPLE_TIME * state->rate_max[i]);
            u[i] = clip(u[i], state->u_min[i], state->u_max[i]);
#endif
            if (u[i] != wanted) v[i] = u[i] - proposed[i];
            memory[i] += LOOP_SAMPLE_TIME * kaw[i] * (u[i] - proposed[i]);
        }
        record_move(history, u);
        advance(t, mean, history);
        pass_sample(state, k);
        sense(t + LOOP_SAMPLE_TIME, mean, history, signals, NULL);
        memcpy(&plan->z[k * LOOP_NZ], &signals[LOOP_NY], LOOP_NZ * sizeof(real));
#if WITH_SETPOINTS
        law_propose(state, memory, signals, &state->coming_setpoint[k * LOOP_NY], proposed);
#else
        law_propose(state, memory, signals, now->setpoint, proposed);
#endif
    }
}
