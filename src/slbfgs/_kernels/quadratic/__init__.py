"""Minimising a quadratic model with an L1 penalty and bounds: by its Hessian, or by columns."""
