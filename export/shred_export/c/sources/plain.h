
/* `applied` is NULL, or what the plant was really given if you limited the command. A stateful policy then
 * stops its integrators from winding up. */
void policy_advance(policy_state *state, const float *applied);
