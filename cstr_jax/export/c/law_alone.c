/* ---- One sample of the law. A bad sample is forgotten. ---- */

static int control(loop_state *state, const real y[], const real setpoint[])
{
    real memory[LOOP_MEMORY], proposed[LOOP_NU];
    int leapt = 0;
    for (int j = 0; j < FOLLOWED; j++) {
        leapt |= leaps(y[followed[j]], state->y[followed[j]], setpoint[followed[j]]);
    }
    memcpy(memory, state->memory, sizeof memory);
    law_propose(memory, y, setpoint, proposed);
    if (!all_finite(proposed, LOOP_NU) || (leapt && absurd_move(state, proposed))) {
        apply(state, state->u);
        return LOOP_BAD_READING;
    }
    apply(state, proposed);
    law_track(memory, proposed, state->u);
    memcpy(state->memory, memory, sizeof memory);
    memcpy(state->y, y, sizeof state->y);
    return LOOP_OK;
}
