/* ---- The law: u = u_target - K (x - x_target), multiplied out. The memory is the estimate of x
 * and of a constant disturbance, in deviations from the operating point.
 */

/* The input before limits, and the memory after this measurement. */
static void law_propose(real memory[], const real y[], const real setpoint[], real proposed[])
{
    real surprise[LOOP_NY], wanted[LOOP_NY];
    for (int j = 0; j < LOOP_NY; j++) {
        surprise[j] = y[j] - law_y_rest[j] - dot(&law_C[j * LOOP_MEMORY], memory, LOOP_MEMORY);
    }
    add_product(memory, law_gain, surprise, LOOP_MEMORY, LOOP_NY);
    subtract(wanted, setpoint, law_y_rest, LOOP_NY);
    memcpy(proposed, u_target, sizeof u_target);
    add_product(proposed, from_estimate, memory, LOOP_NU, LOOP_MEMORY);
    add_product(proposed, from_setpoint, wanted, LOOP_NU, LOOP_NY);
}

/* The memory after learning which input was applied. */
static void law_track(real memory[], const real proposed[], const real u[])
{
    real next[LOOP_MEMORY], du[LOOP_NU];
    (void)proposed;
    subtract(du, u, u_bias, LOOP_NU);
    memcpy(next, law_offset, sizeof next);
    add_product(next, law_A, memory, LOOP_MEMORY, LOOP_MEMORY);
    add_product(next, law_B, du, LOOP_MEMORY, LOOP_NU);
    memcpy(memory, next, sizeof next);
}

/* The first memory: the state that rests with y and u. u may be NULL. */
static void law_start(real memory[], const real y[], const real setpoint[], const real u[])
{
    real rest[LOOP_MEMORY + LOOP_NY] = {0};
    (void)setpoint;
    law_track(rest, NULL, u == NULL ? u_bias : u);
    subtract(&rest[LOOP_MEMORY], y, law_y_rest, LOOP_NY);
    memset(memory, 0, LOOP_MEMORY * sizeof(real));
    add_product(memory, law_at_rest, rest, LOOP_MEMORY, LOOP_MEMORY + LOOP_NY);
}
