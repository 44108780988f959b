/* ---- Readings that only an MPC takes ---- */

#define LARGEST_READING REAL(1e30) /* of a signal that no controller acts on */

static int is_good(real reading)
{
    return ABS(reading) < LARGEST_READING;
}

static int is_lost_spare(int j, real y)
{
    return is_spare[j] && !is_good(y);
}
#if WITH_OUTPUTS

/* Whether output i is out of all proportion to its limits. */
static int is_absurd(const loop_state *state, int i, real z)
{
#if WITH_MOVING_LIMITS
    const real low = ABS(state->coming_min[i]), high = ABS(state->coming_max[i]);
#else
    const real low = ABS(state->z_min[i]), high = ABS(state->z_max[i]);
#endif
    const real size = (low < UNLIMITED ? low : 0) + (high < UNLIMITED ? high : 0);
    return (low < UNLIMITED || high < UNLIMITED) && ABS(z) > OUT_OF_PROPORTION * size;
}
#endif
