"""What training minimises: the error of the values, plus that of the Jacobians along one random direction v a sample,

    between the bases    E||g - V^T y||^2 / scale^2  +  weight E||v^T (grad g - V^T J U)||^2 / E||V^T J U||^2
    for an operator      E||f - y||^2 / Tr Cov y     +  weight E||v^T (grad f - J)||^2 / E||v^T J||^2

with gradients by the whitened input, and outputs in their norm. A decoder has an operator's terms for each run, and
minimises the logarithm of the mean of their roots.
"""
