void policy_advance(policy_state *state);

/* Lets the next step leave POLICY_SAFE. A trip needs this, as does any stop under resume = "manual". */
void policy_resume(policy_state *state);
