/* ---- Limits and overloads. An overload value such as 9.9e37 is huge, out of all proportion to
 * the setpoint and the last good reading, and asks for an absurd move.
 */

#define LEAST_OVERLOAD REAL(1e6)
#define OUT_OF_PROPORTION REAL(100)

static int leaps(real y, real last, real setpoint)
{
    return ABS(y) >= LEAST_OVERLOAD && ABS(y) > OUT_OF_PROPORTION * (ABS(last) + ABS(setpoint));
}

#if WITH_ESTIMATE
/* Clear an estimate that expects an overload, as an unstable model's does after an outage. */
static void forget_runaway(real estimate[], int size, const real C[], const real y[],
                           const real setpoint[])
{
    int lost = 0, read = 0;
    for (int j = 0; j < LOOP_NY; j++) {
        const real expected = dot(&C[j * size], estimate, size);
        lost |= !all_finite(&expected, 1) || leaps(expected, y[j], setpoint[j]);
        read |= all_finite(&y[j], 1);
    }
    if (lost && read) memset(estimate, 0, (size_t)size * sizeof(real));
}

#endif
/* The span between an input's limits, where it has one. */
static real input_scale(const loop_state *state, int i, real otherwise)
{
    const real span = state->u_max[i] - state->u_min[i];
    return span > 0 && span < UNLIMITED ? span : otherwise;
}

static int absurd_move(const loop_state *state, const real proposed[])
{
    for (int i = 0; i < LOOP_NU; i++) {
        const real most = OUT_OF_PROPORTION * input_scale(state, i, 1 + ABS(state->u[i]));
        if (ABS(proposed[i] - state->u[i]) > most) return 1;
    }
    return 0;
}

static int is_range(real low, real high)
{
    return low <= high && low < UNLIMITED && high > -UNLIMITED;
}

static int limits_are_sound(const loop_state *state)
{
    for (int i = 0; i < LOOP_NU; i++) {
        if (!is_range(state->u_min[i], state->u_max[i])) return 0;
#if WITH_RATES
        if (!(state->rate_min[i] <= 0 && state->rate_max[i] >= 0)) return 0;
#endif
    }
#if WITH_OUTPUTS
    for (int i = 0; i < LOOP_NZ; i++) {
        if (!is_range(state->z_min[i], state->z_max[i])) return 0;
    }
#endif
    return 1;
}

/* Make state->u the nearest to wanted that the limits allow. The range overrules the rate. */
static void apply(loop_state *state, const real wanted[])
{
    for (int i = 0; i < LOOP_NU; i++) {
#if WITH_RATES
        const real distance = wanted[i] - state->u[i], owed = state->u_remainder[i];
        const real least = owed + LOOP_SAMPLE_TIME * state->rate_min[i];
        const real most = owed + LOOP_SAMPLE_TIME * state->rate_max[i];
        real u = wanted[i], remainder = 0;
        if (distance < least || distance > most) {
            u = state->u[i];
            remainder = add_up(&u, distance < least ? least : most);
        }
        state->u_remainder[i] = u < state->u_min[i] || u > state->u_max[i] ? 0 : remainder;
#else
        const real u = wanted[i];
#endif
        state->u[i] = clip(u, state->u_min[i], state->u_max[i]);
    }
}
