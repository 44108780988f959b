/* ---- The solver: Goldfarb and Idnani's dual active-set method, extended to soft rows and started
 * from the last sample's working set. The working rows are those ON_LIMIT or yielding BEYOND it.
 */

#define MOST_REFINEMENTS 4

typedef enum { WRONG, CERTIFIED, EXACT } accuracy;

static inline int is_working(const loop_solver *s, int row)
{
    return s->segment[row] == ON_LIMIT || s->segment[row] == -ON_LIMIT || yielding(s, row) > 0;
}

static inline real limit_of(const loop_solver *s, int row, int side)
{
#if WITH_ROW_LIMITS
    return side > 0 ? s->upper[row] : s->lower[row];
#else
    return side > 0 ? s->upper[row % LOOP_CHANNELS] : s->lower[row % LOOP_CHANNELS];
#endif
}

/* The size of a row's terms. Residuals are measured against it, so units do not matter. */
static inline real size_of(const loop_solver *s, int row, real limit, real largest_w)
{
    return ABS(s->offset[row]) + ABS(limit) + length_of(s, row) * largest_w;
}

#if WITH_FLOAT
/* sum += factor g, with each rounding error kept in lost. The multipliers of stiff rows are so
 * large that a plain sum would keep no digit of w. */
static void add_row_exactly(const loop_solver *s, real sum[], real lost[], real factor, int row)
{
    const real *slope = slope_of(s, row);
    for (int i = 0; i < width_of(row); i++) {
        const real term = fmaf(factor, slope[i], 0), total = sum[i] + term, taken = total - sum[i];
        lost[i] += fmaf(factor, slope[i], -term) + ((sum[i] - (total - taken)) + (term - taken));
        sum[i] = total;
    }
}

#endif
/* The residuals of the KKT equations, worked out afresh from the QP and not from the basis.
 * Those of the working rows go to s->scratch. */
static accuracy find_residuals(loop_solver *s, real gradient[])
{
    const real largest_w = largest(s->w);
    real forces = 0;
#if WITH_FLOAT
    real lost[LOOP_VARIABLES] = {0};
#endif
    int certified = 1, exact = 1;
    memcpy(gradient, s->w, sizeof s->w);
    for (int row = 0; row < LOOP_ROWS; row++) {
        if (s->segment[row] == INSIDE) continue;
        const real multiplier = s->multiplier[row], give = yielding(s, row);
#if WITH_FLOAT
        add_row_exactly(s, gradient, lost, multiplier, row);
#else
        add_row(s, gradient, multiplier, row);
#endif
        forces += ABS(multiplier) * length_of(s, row);
        if (!is_working(s, row)) continue;

        const real limit = limit_of(s, row, s->segment[row]), kink = linear[row % LOOP_CHANNELS];
        const real slack = give > 0 ? give * (multiplier - (s->segment[row] > 0 ? kink : -kink)) : 0;
        const real size = size_of(s, row, limit, largest_w) + give * ABS(multiplier);
        s->scratch[row] = s->offset[row] + row_times(s, row, s->w) - limit - slack;
        certified &= ABS(s->scratch[row]) <= TOLERANCE * size && size < UNLIMITED;
        exact &= ABS(s->scratch[row]) <= NEGLIGIBLE * size;
    }
#if WITH_FLOAT
    add_multiple(gradient, 1, lost, LOOP_VARIABLES);
#endif
    /* Large multipliers cancel in the gradient, so they earn only their rounding error. */
    const real worst = largest(gradient);
    certified &= worst <= TOLERANCE * largest_w + 10 * ROUNDING * forces;
#if WITH_FLOAT
    exact &= worst <= TOLERANCE * largest_w;
#else
    exact &= worst <= NEGLIGIBLE * largest_w + ROUNDING * forces;
#endif
    if (!certified || !all_finite(gradient, LOOP_VARIABLES)) return WRONG;
    return exact ? EXACT : CERTIFIED;
}

/* One Newton step on those equations, which are linear. Returns how far it moves w. */
static real refine(loop_solver *s, real gradient[])
{
    real pull[LOOP_VARIABLES], change[LOOP_VARIABLES] = {0};
    memcpy(pull, gradient, sizeof pull);
    for (int row = 0; row < LOOP_ROWS; row++) {
        if (yielding(s, row) > 0) add_row(s, pull, s->scratch[row] / yielding(s, row), row);
    }
    for (int j = 0; j < LOOP_VARIABLES; j++) {
        const real excess =
            j < s->held ? s->scratch[s->held_row[j]] : dot(s->basis[j], pull, LOOP_VARIABLES);
        if (excess != 0) add_multiple(change, -excess, s->basis[j], LOOP_VARIABLES);
    }
    add_multiple(s->w, 1, change, LOOP_VARIABLES);
    add_multiple(gradient, 1, change, LOOP_VARIABLES);
    for (int row = 0; row < LOOP_ROWS; row++) {
        if (yielding(s, row) == 0) continue;
        const real rise = (row_times(s, row, change) + s->scratch[row]) / yielding(s, row);
        s->multiplier[row] += rise;
        add_row(s, gradient, rise, row);
    }
    for (int j = 0; j < s->held; j++) {
        s->multiplier[s->held_row[j]] -= dot(s->basis[j], gradient, LOOP_VARIABLES);
    }
    return largest(change);
}

static int solve_equations(loop_solver *s)
{
    real gradient[LOOP_VARIABLES];
    accuracy reached = find_residuals(s, gradient);
    for (int pass = 0; pass < MOST_REFINEMENTS && reached != EXACT; pass++) {
        const real moved = refine(s, gradient);
        reached = find_residuals(s, gradient);
        if (reached != WRONG && moved <= TOLERANCE * largest(s->w)) break;
    }
    return reached != WRONG;
}

/* The working row whose multiplier is furthest outside its segment, or -1. */
static int most_misplaced(const loop_solver *s)
{
    int found = -1;
    real worst = 0;
    for (int row = 0; row < LOOP_ROWS; row++) {
        if (!is_working(s, row)) continue;
        const real strength = s->segment[row] > 0 ? s->multiplier[row] : -s->multiplier[row];
        const real past_kink = strength - linear[row % LOOP_CHANNELS];
        const real overrun = yielding(s, row) > 0 ? -past_kink : strength < 0 ? -strength : past_kink;
        if (overrun * length_of(s, row) > worst) {
            worst = overrun * length_of(s, row);
            found = row;
        }
    }
    return found;
}

static void release(loop_solver *s, int row)
{
    const int held = yielding(s, row) == 0 || hold(s, row);
    s->segment[row] = INSIDE;
    s->multiplier[row] = 0;
    if (held) remove_from_basis(s, row);
}

/* The other row that is furthest from what its multiplier says, or -1; and by how much. */
static int most_violated(const loop_solver *s, real *excess)
{
    const real largest_w = largest(s->w);
    int found = -1;
    real worst = 0;
    for (int row = 0; row < LOOP_ROWS; row++) {
        if (length_of(s, row) == 0 || is_working(s, row)) continue;
        const real low = limit_of(s, row, -1), high = limit_of(s, row, 1);
        if (s->segment[row] == INSIDE && low == -UNLIMITED && high == UNLIMITED) continue;
        const real value = s->offset[row] + row_times(s, row, s->w);
        /* With no compliance, a row BEYOND must only stay on that side of its limit. */
        const real allowed = s->segment[row] == INSIDE ? clip(value, low, high)
                             : s->segment[row] > 0     ? clip(value, high, UNLIMITED)
                                                       : clip(value, -UNLIMITED, low);
        const real distance = ABS(value - allowed);
        if (distance <= worst * length_of(s, row)) continue;
        if (distance < NEGLIGIBLE * size_of(s, row, allowed, largest_w)) continue;
        worst = distance / length_of(s, row);
        *excess = value - allowed;
        found = row;
    }
    return found;
}

/* Shorten *stride to where a working multiplier first leaves its segment, and return that row or
 * -1. The multipliers' rates go to s->scratch. */
static int first_blocker(loop_solver *s, const direction *d, real sign, real *stride)
{
    const real noise = ROUNDING * largest(d->w);
    int found = -1;
    for (int j = 0; j < s->held; j++) s->scratch[s->held_row[j]] = -sign * d->along[j];
    for (int row = 0; row < LOOP_ROWS; row++) {
        if (!is_working(s, row)) continue;
        const real give = yielding(s, row), side = s->segment[row] > 0 ? REAL(1) : REAL(-1);
        if (give > 0) {
            const real moved = row_times(s, row, d->w);
            s->scratch[row] = ABS(moved) > noise * length_of(s, row) ? -sign * moved / give : 0;
        }
        const real strength = side * s->multiplier[row], growth = side * s->scratch[row];
        const real kink = linear[row % LOOP_CHANNELS];
        const real room = growth > 0 ? (give > 0 ? UNLIMITED : kink - strength)
                                     : (give > 0 ? strength - kink : strength);
        if (growth != 0 && room < *stride * ABS(growth)) {
            *stride = room > 0 ? room / ABS(growth) : 0;
            found = row;
        }
    }
    return found;
}

/* Move a working row, whose multiplier is at an end of its segment, to the next segment. */
static void cross(loop_solver *s, int row)
{
    const int side = s->segment[row] > 0 ? 1 : -1;
    const real kink = REAL(side) * linear[row % LOOP_CHANNELS];
    if (yielding(s, row) > 0) {
        s->multiplier[row] = kink;
        s->segment[row] = (signed char)(hold(s, row) ? side * ON_LIMIT : INSIDE);
        if (s->segment[row] == INSIDE) s->multiplier[row] = 0;
    } else {
        const int outward = REAL(side) * s->scratch[row] > 0;
        s->multiplier[row] = outward ? kink : 0;
        s->segment[row] = (signed char)(outward ? side * BEYOND : INSIDE);
        remove_from_basis(s, row);
    }
}

/* Move a violated row's multiplier until the row holds. Returns 0 if that cannot be done. */
static int enter(loop_solver *s, int row, real excess)
{
    const real sign = excess > 0 ? REAL(1) : REAL(-1);
    const int returning = s->segment[row] != INSIDE, side = (excess > 0) != returning ? 1 : -1;
    real left = ABS(excess), room = linear[row % LOOP_CHANNELS], give = 0;
    direction d;
    while (s->pivots < MOST_PIVOTS) {
        s->pivots++;
        find_direction(s, row, &d);
        const real curvature = d.curvature + give;
        const int holds = curvature > 0 && left < room * curvature;
        real stride = holds ? left / curvature : room;
        const int blocker = first_blocker(s, &d, sign, &stride);
        if (!(stride < UNLIMITED)) return 0;

        add_multiple(s->w, -sign * stride, d.w, LOOP_VARIABLES);
        for (int other = 0; other < LOOP_ROWS; other++) {
            if (is_working(s, other)) s->multiplier[other] += stride * s->scratch[other];
        }
        s->multiplier[row] += sign * stride;
        left = clip(left - stride * curvature, 0, UNLIMITED);
        room -= stride;

        if (blocker >= 0) {
            cross(s, blocker);
        } else if (holds) {
            add_to_basis(s, row, &d, give);
            s->segment[row] = (signed char)(side * (give > 0 ? BEYOND : ON_LIMIT));
            return 1;
        } else if (returning || compliance[row % LOOP_CHANNELS] == 0) {
            s->multiplier[row] = returning ? 0 : sign * linear[row % LOOP_CHANNELS];
            s->segment[row] = (signed char)(returning ? INSIDE : side * BEYOND);
            return 1;
        } else {
            give = compliance[row % LOOP_CHANNELS];
            room = UNLIMITED;
        }
    }
    return 0;
}

/* Returns 1 only with the KKT certificate: at one and the same point the equations hold, each
 * multiplier is in its segment, and no other row is violated. */
static int attempt(loop_solver *s)
{
    real excess = 0;
    s->pivots = 0;
    while (solve_equations(s)) {
        int row = most_misplaced(s);
        if (row >= 0) {
            if (s->pivots >= MOST_PIVOTS) return 0;
            s->pivots++;
            release(s, row);
            continue;
        }
        row = most_violated(s, &excess);
        if (row < 0) return 1;
        for (; row >= 0; row = most_violated(s, &excess)) {
            if (!enter(s, row, excess)) return 0;
        }
    }
    return 0;
}

/* Find s->w for s->offset, s->lower and s->upper. Returns 1 if it is certified. */
static int solve(loop_solver *s)
{
    int inside = 1;
    for (int first = 0; first < LOOP_ROWS; first += LOOP_CHANNELS) {
        for (int channel = 0; channel < LOOP_CHANNELS; channel++) {
            const real value = s->offset[first + channel];
            if (!(ABS(value) < UNLIMITED)) return 0;
            const int at = LIMIT_AT(first, channel);
            inside &= s->lower[at] <= value && value <= s->upper[at];
        }
    }
    if (inside) { /* feasibility is the whole certificate of w = 0 */
        memset(s->w, 0, sizeof s->w);
        s->pivots = 0;
        s->warm = 0;
        return 1;
    }
    if (s->warm && attempt(s)) return 1;
    clear_working_set(s);
    s->warm = attempt(s);
    return s->warm;
}
