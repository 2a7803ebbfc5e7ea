"""Controllers that are designed from the model: optimal plans, MPC and LQR."""
