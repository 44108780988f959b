/* ---- The future, as a row for each sample of the horizon from the next one on ---- */

#if WITH_SCHEDULE
/* The row of a schedule for the sample k of the horizon. The last row holds. */
static const real *scheduled(const loop_state *state, const real table[], unsigned long rows, int k)
{
    const unsigned long present = state->sample < rows ? state->sample : rows;
#if WITH_PREVIEW
    const unsigned long row = present + 1 + (unsigned long)k;
#else
    const unsigned long row = present; /* without preview, only that row is known */
    (void)k;
#endif
    return &table[(row < rows ? row : rows - 1) * LOOP_NZ];
}

#endif
#if WITH_MOVING_LIMITS
/* Returns 0 if the limits contradict each other. */
static int find_own_limits(loop_state *state)
{
    int sound = 1;
    for (int k = 0; k < LOOP_HORIZON; k++) {
        real *low = &state->coming_min[k * LOOP_NZ], *high = &state->coming_max[k * LOOP_NZ];
        memcpy(low, state->z_min, sizeof state->z_min);
        memcpy(high, state->z_max, sizeof state->z_max);
#if WITH_SCHEDULE
        for (int i = 0; i < LOOP_NZ; i++) { /* the tighter applies */
            low[i] = clip(low[i], scheduled(state, scheduled_z_min, MIN_SAMPLES, k)[i], UNLIMITED);
            high[i] = clip(high[i], -UNLIMITED, scheduled(state, scheduled_z_max, MAX_SAMPLES, k)[i]);
            sound &= is_range(low[i], high[i]);
        }
#endif
    }
    return sound;
}

#endif
#if WITH_PREVIEW
/* Row k of those that were told, or NULL if there are none. The last row holds. */
static inline const real *told_row(const real rows[], int count, int size, int k)
{
    return rows == NULL || count < 1 ? NULL : &rows[(k < count ? k : count - 1) * size];
}

#if WITH_SETPOINTS
static int take_setpoints(real coming[], const real told[], const real present[])
{
    int usable = 1;
    for (int j = 0; j < LOOP_NY; j++) {
        const int good = told != NULL && is_good(told[j]);
        coming[j] = good ? told[j] : is_good(present[j]) ? present[j] : 0;
        usable &= good || told == NULL;
    }
    return usable;
}

#endif
#if WITH_FORECAST
static int take_forecast(real coming[], const real told[])
{
    int usable = 1;
    for (int i = 0; i < LOOP_ND; i++) {
        const int given = told != NULL && is_forecast[i];
        coming[i] = given && is_good(told[i]) ? told[i] : UNLIMITED;
        usable &= !given || is_good(told[i]);
    }
    return usable;
}

#endif
#if WITH_OUTPUTS
/* low and high have the MPC's own limits, which stay where the told ones make no range. */
static int take_limits(real low[], real high[], const real told_min[], const real told_max[])
{
    int usable = 1;
    for (int i = 0; i < LOOP_NZ; i++) {
        const real least = told_min == NULL ? low[i] : told_min[i] + back_off[i];
        const real most = told_max == NULL ? high[i] : told_max[i] - back_off[i];
        if (is_range(least, most)) {
            low[i] = least;
            high[i] = most;
        } else {
            usable = 0;
        }
    }
    return usable;
}

#endif
/* Returns whether all that was told is usable. */
static int look_ahead(loop_state *state, const real setpoint[], const loop_preview *ahead)
{
    loop_preview told;
    int usable = 1;
    (void)state, (void)setpoint;
    memset(&told, 0, sizeof told);
    if (ahead != NULL) told = *ahead;
    for (int k = 0; k < LOOP_HORIZON; k++) {
#if WITH_SETPOINTS
        usable &= take_setpoints(&state->coming_setpoint[k * LOOP_NY],
                                 told_row(told.setpoint, told.setpoint_rows, LOOP_NY, k), setpoint);
#endif
#if WITH_FORECAST
        usable &= take_forecast(&state->coming_measured[k * LOOP_ND],
                                told_row(told.measured, told.measured_rows, LOOP_ND, k));
#endif
#if WITH_OUTPUTS
        usable &= take_limits(&state->coming_min[k * LOOP_NZ], &state->coming_max[k * LOOP_NZ],
                              told_row(told.z_min, told.z_min_rows, LOOP_NZ, k),
                              told_row(told.z_max, told.z_max_rows, LOOP_NZ, k));
#else
        (void)told_row;
#endif
    }
    return usable;
}
#endif
