/* ---- The law. With e = setpoint - y and the sample time Ts:
 *
 *     I += Ts ki e;  v = u_bias + kp e + I;  u = limited(v);  I += Ts kaw (u - v)
 *
#if WITH_DERIVATIVE
 * and v also has -kd times the filtered slope of y. The memory is I, then the filtered y - y_rest.
#else
 * The memory is I.
#endif
 */

/* The input before limits, and the memory after this measurement. */
static void law_propose(real memory[], const real y[], const real setpoint[], real proposed[])
{
    real error[FOLLOWED];
    for (int j = 0; j < FOLLOWED; j++) error[j] = setpoint[followed[j]] - y[followed[j]];
    for (int i = 0; i < LOOP_NU; i++) {
        memory[i] += LOOP_SAMPLE_TIME * dot(&ki[i * FOLLOWED], error, FOLLOWED);
        proposed[i] = u_bias[i] + memory[i];
    }
    add_product(proposed, kp, error, LOOP_NU, FOLLOWED);
#if WITH_DERIVATIVE

    real fall[FOLLOWED], *filtered = &memory[LOOP_NU];
    for (int j = 0; j < FOLLOWED; j++) {
        const real reading = y[followed[j]] - y_rest[followed[j]];
        fall[j] = (filtered[j] - reading) / (filter_time[j] + LOOP_SAMPLE_TIME);
        filtered[j] -= LOOP_SAMPLE_TIME * fall[j];
    }
    add_product(proposed, kd, fall, LOOP_NU, FOLLOWED);
#endif
}

/* The memory after learning which input was applied. */
static void law_track(real memory[], const real proposed[], const real u[])
{
    for (int i = 0; i < LOOP_NU; i++) memory[i] += LOOP_SAMPLE_TIME * kaw[i] * (u[i] - proposed[i]);
}

/* The first memory. Unless u is NULL, the first proposal is u. */
static void law_start(real memory[], const real y[], const real setpoint[], const real u[])
{
    real proposed[LOOP_NU];
    memset(memory, 0, LOOP_MEMORY * sizeof(real));
#if WITH_DERIVATIVE
    for (int j = 0; j < FOLLOWED; j++) memory[LOOP_NU + j] = y[followed[j]] - y_rest[followed[j]];
#endif
    if (u == NULL) return;
    law_propose(memory, y, setpoint, proposed);
    subtract(memory, u, proposed, LOOP_NU);
}
