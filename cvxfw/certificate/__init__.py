"""The three verdicts. Nothing else may say optimal, infeasible or unbounded."""
