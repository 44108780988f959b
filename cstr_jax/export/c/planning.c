/* ---- The least departure from the controller that keeps the limits, by a few Gauss-Newton steps.
 * `costless` is the w that costs nothing, and work.best the best plan so far.
 */

enum { PREDICTED = LOOP_HORIZON * LOOP_NZ };

/* Of entry n of a plan's outputs. It is NaN where the prediction has diverged. */
static real excess_of(const loop_state *state, const loop_plan *plan, int n)
{
    return ABS(plan->z[n] - clip(plan->z[n], state->coming_min[n], state->coming_max[n]));
}

static void scale_all(real w[], const real v[])
{
    for (int n = 0; n < LOOP_VARIABLES; n += LOOP_NU) scale(&w[n], &v[n]);
}

/* The plan's cost, with `most` and the steep price in place of the true ones, if those are higher.
 * They are so stiff that any curvature of a limit would make a good step look bad. */
static real merit(const loop_state *state, const loop_plan *plan, const real costless[],
                  const real most[])
{
    real w[LOOP_VARIABLES];
    scale_all(w, plan->v);
    subtract(w, w, costless, LOOP_VARIABLES);
    real total = dot(w, w, LOOP_VARIABLES) / 2;
    for (int n = 0; n < PREDICTED; n++) {
        const int i = n % LOOP_NZ;
        const real excess = excess_of(state, plan, n) - LAST_DIGITS * ABS(plan->z[n]);
        if (excess <= 0) continue;
        const real price = linear[OUTPUTS_AT + i] + quadratic[i] * excess;
        total += excess * clip(price, 0, most[i] + steep[i] * excess * excess);
    }
    return total < UNLIMITED ? total : UNLIMITED;
}

#if WITH_FOLLOW
/* From the clipped controller's future. */
static void find_costless(const loop_state *state, const loop_plan *clipped, real costless[])
{
    real lasting[LOOP_NU] = {0}, correction = 0;
    for (int n = 0; n < LOOP_VARIABLES; n++) {
        lasting[n % LOOP_NU] = lasting_with(lasting[n % LOOP_NU], clipped->v[n], n / LOOP_NU);
    }
    for (int n = 0; n < PREDICTED; n++) {
        const real excess = excess_of(state, clipped, n) / reach[n % LOOP_NZ];
        correction += excess * excess;
    }
    scale_all(costless, clipped->v);
    fade(costless, lasting, correction);
    if (!(correction < UNLIMITED) || !all_finite(costless, LOOP_VARIABLES)) {
        memset(costless, 0, LOOP_VARIABLES * sizeof(real));
    }
}

#endif
/* For how many samples a plan keeps the output limits. */
static int samples_kept(const loop_state *state, const loop_plan *plan)
{
    int n = 0;
    while (n < PREDICTED && excess_of(state, plan, n) == 0) n++;
    return n / LOOP_NZ;
}

/* A plan that runs away is a local minimum, so after the last sample's plan the inputs are also
 * tried at either limit. If all diverge, it returns 0, and the best keeps the limits the longest. */
static int find_start(loop_state *state, const outset *now, const real costless[])
{
    loop_workspace *work = &state->work;
    real least = merit(state, &work->best, costless, gentle);
    for (int way = 0; way < 3; way++) {
        for (int n = 0; n < LOOP_VARIABLES; n++) {
            const real held = FAR_OFF * input_scale(state, n % LOOP_NU, designed_scale[n % LOOP_NU]);
            const real shifted = state->departures[n + LOOP_NU < LOOP_VARIABLES ? n + LOOP_NU : n];
            work->tried.v[n] = way == 0 ? shifted : way == 1 ? -held : held;
        }
        roll_out(state, now, &work->tried);
        const real cost = merit(state, &work->tried, costless, gentle);
        if (cost < least || (least == UNLIMITED &&
                             samples_kept(state, &work->tried) > samples_kept(state, &work->best))) {
            least = cost;
            work->best = work->tried;
        }
    }
    return least < UNLIMITED;
}

static real value_of(const outset *now, const loop_plan *plan, int row)
{
    const int k = row / LOOP_CHANNELS, channel = row % LOOP_CHANNELS, i = channel % LOOP_NU;
    if (channel >= OUTPUTS_AT) return plan->z[k * LOOP_NZ + channel - OUTPUTS_AT];
    const real u = plan->u[k * LOOP_NU + i];
    return channel < LOOP_NU ? u : u - (k > 0 ? plan->u[(k - 1) * LOOP_NU + i] : now->previous[i]);
}

/* What the QP adds to a row and its limits. The certificate is relative to a row's terms, and an
 * output on its limit would otherwise have none. */
static real level_of(int row)
{
    const int channel = row % LOOP_CHANNELS;
    return channel < OUTPUTS_AT ? 0 : reach[channel - OUTPUTS_AT];
}

/* By how much the QP's answer changes a row. */
static real promised_change(const loop_solver *s, int row)
{
    return s->offset[row] - level_of(row) + row_times(s, row, s->w);
}

/* A rate limit can keep a plan out of the reserve's range, and then it may stay where it is. */
static void limit_hard_row(loop_solver *s, int row, real value, real low, real high)
{
    s->lower[row] = clip(low - value, -UNLIMITED, 0);
    s->upper[row] = clip(high - value, 0, UNLIMITED);
}

/* The QP about work.best, in the variables w - costless. */
static void pose_problem(loop_state *state, const outset *now, const real costless[])
{
    loop_solver *s = &state->solver;
    const loop_plan *plan = &state->work.best;
    real back[LOOP_VARIABLES];
    find_row_slopes(state, now, plan);
    scale_all(back, plan->v);
    subtract(back, costless, back, LOOP_VARIABLES);
    for (int row = 0; row < LOOP_ROWS; row++) s->offset[row] = level_of(row) + row_times(s, row, back);
    for (int n = 0; n < LOOP_VARIABLES; n++) {
        const int k = n / LOOP_NU, i = n % LOOP_NU, row = k * LOOP_CHANNELS + i;
        const real kept = reserve_of(state, i, k);
        limit_hard_row(s, row, plan->u[n], state->u_min[i] + kept, state->u_max[i] - kept);
#if WITH_RATES
        limit_hard_row(s, row + LOOP_NU, value_of(now, plan, row + LOOP_NU),
                       LOOP_SAMPLE_TIME * state->rate_min[i], LOOP_SAMPLE_TIME * state->rate_max[i]);
#endif
    }
    for (int n = 0; n < PREDICTED; n++) {
        const int row = n / LOOP_NZ * LOOP_CHANNELS + OUTPUTS_AT + n % LOOP_NZ;
        s->lower[row] = state->coming_min[n] - plan->z[n] + level_of(row);
        s->upper[row] = state->coming_max[n] - plan->z[n] + level_of(row);
    }
    s->warm = 0; /* the basis belongs to other slopes */
    memset(s->multiplier, 0, sizeof s->multiplier);
}

/* Make work.tried what the QP's answer promises, and `most` prices above its multipliers, under
 * which the step there is one of descent. */
static void read_answer(loop_state *state, const real costless[], real most[])
{
    const loop_solver *s = &state->solver;
    loop_plan *promise = &state->work.tried;
    memset(promise->v, 0, sizeof promise->v);
    for (int n = 0; n < LOOP_VARIABLES; n += LOOP_NU) {
        add_product(&promise->v[n], unscale, &costless[n], LOOP_NU, LOOP_NU);
        add_product(&promise->v[n], unscale, &s->w[n], LOOP_NU, LOOP_NU);
    }
    memcpy(most, gentle, sizeof gentle);
    for (int n = 0; n < PREDICTED; n++) {
        const int i = n % LOOP_NZ, row = n / LOOP_NZ * LOOP_CHANNELS + OUTPUTS_AT + i;
        real pull = ABS(s->multiplier[row]);
        promise->z[n] = state->work.best.z[n] + promised_change(s, row);
        if (s->length[row] == 0) { /* within a dead time, where the solver leaves the row out */
            const real excess = excess_of(state, promise, n);
            const real price = linear[OUTPUTS_AT + i] + 2 * quadratic[i] * excess;
            pull = excess > TOLERANCE * reach[i] ? price : 0;
        }
        most[i] = clip(most[i], 2 * pull, UNLIMITED);
    }
}

/* What it costs that work.tried has other rows than promised. One that was to be on its limit, and
 * is inside it, shows in no merit. */
static real cost_of_missing(const loop_state *state, const outset *now)
{
    const loop_solver *s = &state->solver;
    real cost = 0;
    for (int row = 0; row < LOOP_ROWS; row++) {
        if (s->multiplier[row] == 0) continue;
        const real change =
            value_of(now, &state->work.tried, row) - value_of(now, &state->work.best, row);
        cost += ABS(s->multiplier[row] * (change - promised_change(s, row)));
    }
    return cost;
}

/* Go towards the QP's answer as far as that gains. Returns whether another step is worth taking. */
static int search_line(loop_state *state, const outset *now, const real costless[])
{
    loop_plan *best = &state->work.best, *tried = &state->work.tried;
    real most[LOOP_NZ], way[LOOP_VARIABLES], length = 1;
    read_answer(state, costless, most);
    subtract(way, tried->v, best->v, LOOP_VARIABLES);
    const real before = merit(state, best, costless, most);
    const real promised = merit(state, tried, costless, most);
    /* Where the QP promises next to nothing, no shorter step will gain more. */
    const int promises = promised < (1 - SETTLED) * before;
    for (int tries = 0; tries < (promises ? MOST_HALVINGS : 1); tries++) {
        for (int n = 0; n < LOOP_VARIABLES; n++) tried->v[n] = best->v[n] + length * way[n];
        roll_out(state, now, tried);
        const real after = merit(state, tried, costless, most);
        if (after < before) {
            const real missed = ABS(after - promised) + cost_of_missing(state, now);
            *best = *tried;
            return promises && !(tries == 0 && missed <= SETTLED * after);
        }
        length *= SHORTER;
    }
    return 0;
}

/* Whether the clipped controller's future, which is left in work.best, will not do. */
static int must_depart(loop_state *state, const outset *now)
{
    loop_plan *clipped = &state->work.best;
    int needed = 0;
#if WITH_FOLLOW
    int limited = 0;
    for (int n = 0; n < PREDICTED; n++) {
        limited |= state->coming_min[n] > -UNLIMITED || state->coming_max[n] < UNLIMITED;
    }
    if (!limited) return 0;
#endif
    memset(clipped->v, 0, sizeof clipped->v);
    roll_out(state, now, clipped);
    for (int n = 0; n < PREDICTED; n++) needed |= excess_of(state, clipped, n) != 0;
#if WITH_ANTICIPATE
    for (int n = 0; n < LOOP_VARIABLES; n++) needed |= clipped->v[n] != 0;
#endif
    return needed;
}

/* Replace state->departures with the best that are found, and return the status. */
static int plan_departures(loop_state *state, const outset *now)
{
    real costless[LOOP_VARIABLES] = {0};
    if (!must_depart(state, now)) {
        memset(state->departures, 0, sizeof state->departures);
        return LOOP_OK;
    }
#if WITH_FOLLOW
    find_costless(state, &state->work.best, costless);
#endif
    int certified = find_start(state, now, costless), going = certified;
    for (; going && state->iterations < MOST_STEPS; state->iterations++) {
        pose_problem(state, now, costless);
        certified = solve(&state->solver);
        going = certified && search_line(state, now, costless);
    }
    memcpy(state->departures, state->work.best.v, sizeof state->departures);
    screen(state->departures, LOOP_VARIABLES);
    return certified ? LOOP_OK : LOOP_SOLVE_FAILED;
}
