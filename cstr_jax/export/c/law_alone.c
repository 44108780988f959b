/* ---- One sample of the controller. A bad sample is forgotten. ---- */

static int control(loop_state *state, const real y[], const real setpoint[])
{
    real memory[LOOP_MEMORY], proposed[LOOP_NU];
    int leapt = 0;
    for (int j = 0; j < FOLLOWED; j++) {
        leapt |= leaps(y[followed[j]], state->y[followed[j]], setpoint[followed[j]]);
    }
    propose(state, y, setpoint, memory, proposed);
    if (!all_finite(proposed, LOOP_NU) || (leapt && absurd_move(state, proposed))) return miss(state);
    resume(state, y, setpoint, memory, proposed);
    apply(state, proposed);
    law_learn(state, y, setpoint, memory, proposed);
    memcpy(state->y, y, sizeof state->y);
    return LOOP_OK;
}
