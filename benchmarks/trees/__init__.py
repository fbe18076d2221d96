"""Random small DCP models, grown as expression trees, and judged by Clarabel and by CVXPY."""
