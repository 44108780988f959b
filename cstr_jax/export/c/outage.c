/* ---- A sample without a good reading, and the first good one after it ---- */

#define MOST_MISSED 2000000000UL /* the count stops here */

/* The input before limits, and the controller's memory after this measurement. */
static void propose(const loop_state *state, const real y[], const real setpoint[], real memory[],
                    real proposed[])
{
    memcpy(memory, state->memory, sizeof state->memory);
    law_resume(state, memory, y, setpoint);
    law_propose(state, memory, y, setpoint, proposed);
#if WITH_SAFE
    for (int i = 0; i < LOOP_NU; i++) proposed[i] += state->fading[i];
#endif
}

/* The sample is bad. Returns the status. */
static int miss(loop_state *state)
{
    if (state->missed < MOST_MISSED) state->missed++;
#if WITH_SAFE
    if (state->missed >= PATIENCE) {
        apply(state, u_safe);
        law_coast(state);
        state->bumpless = 0; /* a start that is still to come resumes from here instead */
        return LOOP_BAD_READING | LOOP_GONE_SAFE;
    }
#endif
    apply(state, state->u);
    law_coast(state);
    return LOOP_BAD_READING;
}

/* The sample is good, so the state keeps what `propose` made of it. */
static void resume(loop_state *state, const real y[], const real setpoint[], real memory[],
                   real proposed[])
{
#if WITH_SAFE
    const int was_safe = state->missed >= PATIENCE;
#endif
    law_resume(state, state->memory, y, setpoint);
    state->missed = 0;
#if WITH_SAFE
    if (was_safe) { /* no bump: an integrator takes up the jump, or else it fades */
        for (int i = 0; i < LOOP_NU; i++) {
            state->fading[i] += law_absorb(state, i, state->u[i] - proposed[i]);
        }
        propose(state, y, setpoint, memory, proposed);
    }
    for (int i = 0; i < LOOP_NU; i++) {
        state->fading[i] = ABS(state->fading[i]) > REAL(1e-30) ? FADE * state->fading[i] : 0;
    }
#else
    (void)memory;
    (void)proposed;
#endif
}
