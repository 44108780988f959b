/* ---- Departures from the controller, which are unscale w at each sample ---- */

/* One sample's part of w, for this departure from the controller. unscale is upper triangular. */
static void scale(real w[], const real departure[])
{
    memset(w, 0, LOOP_NU * sizeof(real));
    for (int i = LOOP_NU - 1; i >= 0; i--) {
        const real *slopes = &unscale[i * LOOP_NU];
        w[i] = (departure[i] - dot(slopes, w, LOOP_NU)) / slopes[i];
    }
}

#if WITH_FOLLOW
/* What an input's clipping has in common over all samples up to this one. */
static real lasting_with(real lasting, real departure, int sample)
{
    if (sample == 0) return departure;
    return clip(lasting, departure < 0 ? departure : 0, departure > 0 ? departure : 0);
}

/* Fade the clipped controller's plan, in w, towards the clipping that lasts over the whole
 * horizon: by as much as it takes to remove its excess over a limit. `correction` is a square. */
static void fade(real plan[], const real lasting[], real correction)
{
    real kept[LOOP_NU], passing = 0;
    scale(kept, lasting);
    for (int j = 0; j < LOOP_VARIABLES; j++) {
        passing += (plan[j] - kept[j % LOOP_NU]) * (plan[j] - kept[j % LOOP_NU]);
    }
    const real faded = correction < passing ? correction / passing : 1;
    for (int j = 0; j < LOOP_VARIABLES; j++) plan[j] -= faded * (plan[j] - kept[j % LOOP_NU]);
}
#endif
