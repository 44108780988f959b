/* @about */
#include "loop.h"

#include <math.h>
#include <string.h>

#if defined(__FAST_MATH__) || defined(_M_FP_FAST) || \
    (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "compile without -ffast-math, -Ofast and /fp:fast, which remove the checks for NaN"
#endif

typedef loop_real real;

#define REAL(x) ((real)(x))
#define UNLIMITED REAL(INFINITY)
#if WITH_FLOAT
#define ABS fabsf
#define SQRT sqrtf
#else
#define ABS fabs
#define SQRT sqrt
#endif

/* ---- Data. Matrices are stored row by row. ---- */

/* @data */

/* ---- Vectors ---- */

static inline real dot(const real a[], const real b[], int size)
{
    real even = 0, odd = 0; /* two sums, so that neither waits for the other */
    int i;
    for (i = 0; i + 1 < size; i += 2) {
        even += a[i] * b[i];
        odd += a[i + 1] * b[i + 1];
    }
    if (i < size) even += a[i] * b[i];
    return even + odd;
}

/* sum += matrix x */
static void add_product(real sum[], const real matrix[], const real x[], int rows, int columns)
{
    for (int i = 0; i < rows; i++) sum[i] += dot(&matrix[i * columns], x, columns);
}

#if WITH_SUMS
/* *sum += change, by Kahan's sum. Returns what rounding left out, for the next change to include:
 * at a short sample time that can be all of it. `volatile` keeps a compiler from simplifying. */
static inline real add_up(real *sum, real change)
{
    const volatile real wanted = change;
    const volatile real total = *sum + wanted;
    const volatile real taken = total - *sum;
    *sum = total;
    return wanted - taken;
}

#endif
static void subtract(real difference[], const real a[], const real b[], int size)
{
    for (int i = 0; i < size; i++) difference[i] = a[i] - b[i];
}

static int all_finite(const real x[], int size)
{
    for (int i = 0; i < size; i++) {
        if (!(ABS(x[i]) < UNLIMITED)) return 0;
    }
    return 1;
}

static real clip(real value, real low, real high)
{
    return value < low ? low : value > high ? high : value;
}
