/* ---- The controller. With e = setpoint - y and the sample time Ts:
 *
 *     I += Ts ki e;  v = u_bias + kp e + I;  u = limited(v);  I += Ts kaw (u - v)
 *
#if WITH_DERIVATIVE
 * and v also has -kd times the filtered slope of y. The memory is I, then the filtered y - y_rest.
#else
 * The memory is I.
#endif
 */

#if WITH_DERIVATIVE
/* The filtered slope of y, by one step of backward Euler that is `elapsed` long. */
static real slope_of_y(const real memory[], const real y[], int j, real elapsed)
{
    return (y[followed[j]] - y_rest[followed[j]] - memory[LOOP_NU + j]) / (filter_time[j] + elapsed);
}

#endif
/* What this measurement adds to the memory. */
static void law_increment(const real memory[], const real y[], const real setpoint[], real change[])
{
    real error[FOLLOWED];
    for (int j = 0; j < FOLLOWED; j++) error[j] = setpoint[followed[j]] - y[followed[j]];
    for (int i = 0; i < LOOP_NU; i++) {
        change[i] = LOOP_SAMPLE_TIME * dot(&ki[i * FOLLOWED], error, FOLLOWED);
    }
#if WITH_DERIVATIVE
    for (int j = 0; j < FOLLOWED; j++) {
        change[LOOP_NU + j] = LOOP_SAMPLE_TIME * slope_of_y(memory, y, j, LOOP_SAMPLE_TIME);
    }
#else
    (void)memory;
#endif
}

/* The input before limits, and the memory after this measurement. */
static void law_propose(const loop_state *state, real memory[], const real y[], const real setpoint[],
                        real proposed[])
{
    real error[FOLLOWED], change[LOOP_MEMORY];
    law_increment(memory, y, setpoint, change);
    for (int j = 0; j < FOLLOWED; j++) error[j] = setpoint[followed[j]] - y[followed[j]];
    for (int i = 0; i < LOOP_NU; i++) proposed[i] = state->u_bias[i] + (memory[i] + change[i]);
    add_product(proposed, kp, error, LOOP_NU, FOLLOWED);
#if WITH_DERIVATIVE

    real fall[FOLLOWED];
    for (int j = 0; j < FOLLOWED; j++) fall[j] = -slope_of_y(memory, y, j, LOOP_SAMPLE_TIME);
    add_product(proposed, kd, fall, LOOP_NU, FOLLOWED);
#endif
    for (int k = 0; k < LOOP_MEMORY; k++) memory[k] += change[k];
}

/* Bring state->memory past this sample, now that state->u is applied. `memory` has already lost
 * the last digits of the change, so that is worked out again. */
static void law_learn(loop_state *state, const real y[], const real setpoint[], const real memory[],
                      const real proposed[])
{
    real change[LOOP_MEMORY];
    (void)memory;
    law_increment(state->memory, y, setpoint, change);
    for (int i = 0; i < LOOP_NU; i++) {
        change[i] += LOOP_SAMPLE_TIME * kaw[i] * (state->u[i] - proposed[i]);
    }
    for (int k = 0; k < LOOP_MEMORY; k++) {
        state->memory_remainder[k] = add_up(&state->memory[k], state->memory_remainder[k] + change[k]);
    }
}

/* Without a reading, the memory stays as it is. */
static void law_coast(loop_state *state)
{
    (void)state;
}

/* Ready the memory for y, which may be the first good reading for some time. */
static void law_resume(const loop_state *state, real memory[], const real y[], const real setpoint[])
{
#if WITH_DERIVATIVE
    /* The change of y is spread over the whole gap, so it gives no kick. */
    const real gap = REAL(state->missed) * LOOP_SAMPLE_TIME;
    (void)setpoint;
    if (state->missed == 0) return;
    for (int j = 0; j < FOLLOWED; j++) {
        memory[LOOP_NU + j] += gap * slope_of_y(memory, y, j, gap + LOOP_SAMPLE_TIME);
    }
#else
    (void)state, (void)memory, (void)y, (void)setpoint;
#endif
}

#if WITH_SAFE
/* Raise input i's proposal by jump, if it has an integrator. Returns what is left. */
static real law_absorb(loop_state *state, int i, real jump)
{
    if (!integrates[i]) return jump;
    state->memory_remainder[i] = add_up(&state->memory[i], state->memory_remainder[i] + jump);
    return 0;
}

#endif
/* The first memory. Unless u is NULL, the first proposal is u. */
static void law_start(const loop_state *state, real memory[], const real y[], const real setpoint[],
                      const real u[])
{
    real proposed[LOOP_NU];
    memset(memory, 0, LOOP_MEMORY * sizeof(real));
#if WITH_DERIVATIVE
    for (int j = 0; j < FOLLOWED; j++) memory[LOOP_NU + j] = y[followed[j]] - y_rest[followed[j]];
#endif
    if (u == NULL) return;
    law_propose(state, memory, y, setpoint, proposed);
    subtract(memory, u, proposed, LOOP_NU);
}
