"""The paper's flow control problem: calm the wake of a cylinder by blowing and suction on its front."""
