/* ---- The QP: minimise |w|^2 / 2 plus the price of soft violations, where w = 0 is the controller.
 *
 * A channel is a limited signal, and a row is a channel at one sample of the horizon. Its value is
 * offset + g . w. Its multiplier is positive at the upper limit, and lies in one of three segments:
 *
 *     INSIDE    multiplier = 0            between the limits
 *     ON_LIMIT  |multiplier| < linear     on a limit; a hard row's linear is infinite
 *     BEYOND    |multiplier| >= linear    past it, by compliance (|multiplier| - linear)
 *
 * solver->segment has these with the multiplier's sign. At the optimum, w + sum multiplier g = 0.
 *
 * Rows BEYOND add curvature: H = I + sum g g' / compliance. Each of the first `held` vectors of the
 * basis moves one row ON_LIMIT by 1, and no other. The remaining, free vectors move none of those
 * rows; in the metric H they have length 1 and are orthogonal to all other vectors.
 */

enum { INSIDE, ON_LIMIT, BEYOND };

#if WITH_FLOAT
#define ROUNDING REAL(2e-7)  /* of a sum, as a share of its terms */
#define NEGLIGIBLE REAL(1e-6) /* a residual that is not worth another step */
#define TOLERANCE REAL(2e-5) /* the largest residual that is certified */
#define DEPENDENT REAL(2e-6) /* a row with less than this share left free is tied to the held ones */
#else
#define ROUNDING REAL(1e-15)  /* of a sum, as a share of its terms */
#define NEGLIGIBLE REAL(1e-12) /* a residual that is not worth another step */
#define TOLERANCE REAL(1e-9)  /* the largest residual that is certified */
#define DEPENDENT REAL(1e-11) /* a row with less than this share left free is tied to the held ones */
#endif

/* No move affects the past, so g ends in zeros. */
static inline int width_of(int row)
{
    return (row / LOOP_CHANNELS + 1) * LOOP_NU;
}

#if WITH_NONLINEAR
/* The rows lie end to end, without their zeros. */
static inline int start_of(int row)
{
    const int sample = row / LOOP_CHANNELS;
    return (sample * (sample + 1) / 2 * LOOP_CHANNELS + (sample + 1) * (row % LOOP_CHANNELS)) * LOOP_NU;
}

static inline const real *slope_of(const loop_solver *s, int row)
{
    return &s->slopes[start_of(row)];
}

static inline real length_of(const loop_solver *s, int row)
{
    return s->length[row];
}
#else
/* The rest of g is the end of the channel's last row. */
static inline const real *slope_of(const loop_solver *s, int row)
{
    (void)s;
    return &response[(row % LOOP_CHANNELS + 1) * LOOP_VARIABLES - width_of(row)];
}

static inline real length_of(const loop_solver *s, int row)
{
    (void)s;
    return row_length[row];
}
#endif

/* Where solver->lower and solver->upper have the limits of the row first + channel. */
#if WITH_ROW_LIMITS
#define LIMIT_AT(first, channel) ((first) + (channel))
#else
#define LIMIT_AT(first, channel) (channel)
#endif

static inline real row_times(const loop_solver *s, int row, const real x[])
{
    return dot(slope_of(s, row), x, width_of(row));
}

#ifdef __cplusplus
#define RESTRICT /* C++ has no such keyword */
#else
#define RESTRICT restrict
#endif

/* sum += factor x */
static inline void add_multiple(real *RESTRICT sum, real factor, const real *RESTRICT x, int size)
{
    for (int i = 0; i < size; i++) sum[i] += factor * x[i];
}

static inline void add_row(const loop_solver *s, real sum[], real factor, int row)
{
    add_multiple(sum, factor, slope_of(s, row), width_of(row));
}

static real largest(const real x[])
{
    real most = 0;
    for (int i = 0; i < LOOP_VARIABLES; i++) most = ABS(x[i]) > most ? ABS(x[i]) : most;
    return most;
}

/* A row's compliance if it adds curvature, and otherwise 0. */
static inline real yielding(const loop_solver *s, int row)
{
    const int beyond = s->segment[row] == BEYOND || s->segment[row] == -BEYOND;
    return beyond ? compliance[row % LOOP_CHANNELS] : 0;
}

static void clear_working_set(loop_solver *s)
{
    memset(s->w, 0, sizeof s->w);
    memset(s->multiplier, 0, sizeof s->multiplier);
    memset(s->segment, INSIDE, sizeof s->segment);
    memset(s->basis, 0, sizeof s->basis);
    for (int j = 0; j < LOOP_VARIABLES; j++) s->basis[j][j] = 1;
    s->held = 0;
}

/* What a rise of 1 in a row's multiplier takes away, while the working rows hold. */
typedef struct {
    real along[LOOP_VARIABLES]; /* g . each vector of the basis: from the held rows' multipliers */
    real w[LOOP_VARIABLES];     /* from w */
    real curvature;             /* from the row's value; 0 if the held rows fix it */
} direction;

static void find_direction(const loop_solver *s, int row, direction *d)
{
    const real least = DEPENDENT * length_of(s, row);
    for (int j = 0; j < LOOP_VARIABLES; j++) d->along[j] = row_times(s, row, s->basis[j]);
    memset(d->w, 0, sizeof d->w);
    d->curvature = 0;
    for (int j = s->held; j < LOOP_VARIABLES; j++) d->curvature += d->along[j] * d->along[j];
#if WITH_NONLINEAR
    /* Where the plant runs away, stiff rows leave free vectors so short that their size counts. */
    int moves = d->curvature > least * least;
    for (int j = s->held; j < LOOP_VARIABLES && !moves; j++) {
        moves = ABS(d->along[j]) > 10 * least * largest(s->basis[j]);
    }
    if (!moves) {
#else
    if (!(d->curvature > least * least)) {
#endif
        d->curvature = 0;
        return;
    }
    for (int j = s->held; j < LOOP_VARIABLES; j++) {
        if (d->along[j] != 0) add_multiple(d->w, d->along[j], s->basis[j], LOOP_VARIABLES);
    }
}

/* Take a row into the basis: as a held row if give is 0, or as curvature 1 / give. */
static void add_to_basis(loop_solver *s, int row, const direction *d, real give)
{
    real mirror[LOOP_VARIABLES];
    const real length = SQRT(d->curvature);
    int chief = s->held;
    if (d->curvature == 0) return;

    /* A Householder reflection leaves one free vector that moves the row. */
    for (int j = s->held; j < LOOP_VARIABLES; j++) {
        if (ABS(d->along[j]) > ABS(d->along[chief])) chief = j;
    }
    const real share = -1 / (length * (length + ABS(d->along[chief])));
    memcpy(mirror, d->w, sizeof mirror);
    add_multiple(mirror, d->along[chief] < 0 ? -length : length, s->basis[chief], LOOP_VARIABLES);
    for (int j = s->held; j < LOOP_VARIABLES; j++) {
        if (j == chief || d->along[j] == 0) continue;
        add_multiple(s->basis[j], share * d->along[j], mirror, LOOP_VARIABLES);
    }
    memmove(s->basis[chief], s->basis[s->held], sizeof mirror);

    const real inverse = 1 / (d->curvature + give);
    for (int j = 0; j < s->held; j++) {
        if (d->along[j] != 0) add_multiple(s->basis[j], -inverse * d->along[j], d->w, LOOP_VARIABLES);
    }
    const real scale = give > 0 ? SQRT(give * inverse) / length : inverse;
    for (int i = 0; i < LOOP_VARIABLES; i++) s->basis[s->held][i] = scale * d->w[i];
    if (give == 0) s->held_row[s->held++] = row;
}

/* Free a held row's vector. The row must have its new segment already. */
static void remove_from_basis(loop_solver *s, int row)
{
    real freed[LOOP_VARIABLES], weighted[LOOP_VARIABLES];
    int place = 0;
    while (place < s->held - 1 && s->held_row[place] != row) place++;
    s->held--;
    memcpy(freed, s->basis[place], sizeof freed);
    memmove(s->basis[place], s->basis[s->held], sizeof freed);
    s->held_row[place] = s->held_row[s->held];

    real square = dot(freed, freed, LOOP_VARIABLES);
    memcpy(weighted, freed, sizeof freed);
    for (int other = 0; other < LOOP_ROWS; other++) {
        const real give = yielding(s, other);
        if (give == 0) continue;
        const real moved = row_times(s, other, freed);
        square += moved * moved / give;
        add_row(s, weighted, moved / give, other);
    }
    for (int j = 0; j < s->held; j++) {
        const real share = dot(s->basis[j], weighted, LOOP_VARIABLES) / square;
        add_multiple(s->basis[j], -share, freed, LOOP_VARIABLES);
    }
    const real scale = 1 / SQRT(square);
    for (int i = 0; i < LOOP_VARIABLES; i++) s->basis[s->held][i] = scale * freed[i];
}

/* Turn a row's curvature into a hold. Returns 0 if the held rows fix that row already. */
static int hold(loop_solver *s, int row)
{
    direction d;
    find_direction(s, row, &d);
    add_to_basis(s, row, &d, 0);
    return d.curvature > 0;
}
