/* ---- The controller: u = u_target - K (x - x_target), multiplied out. The memory is the
 * estimate of x and of a constant disturbance, in deviations from the operating point.
 */

/* The input before limits, and the memory after this measurement. */
static void law_propose(const loop_state *state, real memory[], const real y[], const real setpoint[],
                        real proposed[])
{
    real surprise[LOOP_NY], wanted[LOOP_NY];
    for (int j = 0; j < LOOP_NY; j++) {
        surprise[j] = y[j] - law_y_rest[j] - dot(&law_C[j * LOOP_MEMORY], memory, LOOP_MEMORY);
    }
    add_product(memory, law_gain, surprise, LOOP_MEMORY, LOOP_NY);
    subtract(wanted, setpoint, law_y_rest, LOOP_NY);
    for (int i = 0; i < LOOP_NU; i++) proposed[i] = state->u_bias[i] + from_offset[i];
    add_product(proposed, from_estimate, memory, LOOP_NU, LOOP_MEMORY);
    add_product(proposed, from_setpoint, wanted, LOOP_NU, LOOP_NY);
}

/* The memory one sample on, under the input u. */
static void law_predict(const loop_state *state, real memory[], const real u[])
{
    real next[LOOP_MEMORY], du[LOOP_NU];
    subtract(du, u, state->u_bias, LOOP_NU);
    memcpy(next, law_offset, sizeof next);
    add_product(next, law_A, memory, LOOP_MEMORY, LOOP_MEMORY);
    add_product(next, law_B, du, LOOP_MEMORY, LOOP_NU);
    memcpy(memory, next, sizeof next);
}

/* Bring state->memory past this sample, now that state->u is applied. */
static void law_learn(loop_state *state, const real y[], const real setpoint[], const real memory[],
                      const real proposed[])
{
    (void)y, (void)setpoint, (void)proposed;
    memcpy(state->memory, memory, sizeof state->memory);
    law_predict(state, state->memory, state->u);
}

/* Without a reading, the estimate follows the model. */
static void law_coast(loop_state *state)
{
    if (all_finite(state->u_bias, LOOP_NU)) law_predict(state, state->memory, state->u);
}

/* Ready the memory for y, which may be the first good reading for some time. */
static void law_resume(const loop_state *state, real memory[], const real y[], const real setpoint[])
{
    (void)state;
    forget_runaway(memory, LOOP_MEMORY, law_C, y, setpoint);
}

#if WITH_SAFE
/* There is no integrator to take up a jump, so all of it is left. */
static real law_absorb(loop_state *state, int i, real jump)
{
    (void)state, (void)i;
    return jump;
}

#endif
/* The first memory: the state that rests with y and u. u may be NULL. */
static void law_start(const loop_state *state, real memory[], const real y[], const real setpoint[],
                      const real u[])
{
    real rest[LOOP_MEMORY + LOOP_NY] = {0};
    (void)setpoint;
    law_predict(state, rest, u == NULL ? state->u_bias : u);
    subtract(&rest[LOOP_MEMORY], y, law_y_rest, LOOP_NY);
    memset(memory, 0, LOOP_MEMORY * sizeof(real));
    add_product(memory, law_at_rest, rest, LOOP_MEMORY, LOOP_MEMORY + LOOP_NY);
}
