/* Replay one run's measurements through the exported controller, and time each step. */
#define _POSIX_C_SOURCE 199309L
#include <time.h>

#include "loop.h"

/* Returns the number of failed steps. A time includes one reading of the clock, as DAQP's does. */
int replay(int steps, int ny, int nu, const loop_real *y, const loop_real *setpoint, loop_real *u,
           double *seconds)
{
    static loop_state state;
    struct timespec start, stop;
    int failed = 0;

    loop_init(&state, y, setpoint, NULL);
    for (int k = 0; k < steps; k++) {
        clock_gettime(CLOCK_MONOTONIC, &start);
        failed += loop_step(&state, y + k * ny, setpoint, u + k * nu) != 0;
        clock_gettime(CLOCK_MONOTONIC, &stop);
        seconds[k] = (double)(stop.tv_sec - start.tv_sec) + 1e-9 * (stop.tv_nsec - start.tv_nsec);
    }
    return failed;
}
