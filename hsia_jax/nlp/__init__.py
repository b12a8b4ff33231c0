"""The nonlinear programme in one design's real variables: Jacobians, QP, SQP and the verdict."""
