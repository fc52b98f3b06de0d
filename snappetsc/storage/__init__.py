"""Saved models and checkpoints. docs/saved.md specifies the container, and this text its content.

r is a piece's basis size, Q and P count the terms of the operator and right-hand side, and nb the right-hand
sides. A parameter with d entries has 2d coordinates: its real parts, then its imaginary parts. Keys marked *
came with version 2.

In every file
    kind: "reduced", "whole" or "checkpoint".
    coefficients: for ``operator`` and ``rhs``, ``values`` at some ``parameters``, and whether the function is
        the ``constant`` 1. Null for a callback.

In reduced and whole models
    metadata: JSON text.
    model: ``chart``, ``pieces``, ``rhs_shape`` ([] or [nb]), ``residual_type``, ``rtol``, whether the basis
        is ``orthonormal``, and ``least_squares``*. ``error_tolerances``* and ``calibration``* are null, or
        the fields of `online.tolerances.ErrorTolerances` and `online.errors.Calibration`. ``learnt``* is
        null, or as `fits` writes it.

In whole models and checkpoints
    problem: ``rows``, ``columns``, ``rhs_shape``, ``sketches``, and their ``parameters`` (null if split).
    row_scales: the diagonal of D (tall), or null for the identity.
    column_weights*: those of the unknowns (tall) or null. If ``weighted``*, the basis is orthonormal in them.
    fields*: each unknown's field (tall), or null for one. ``units_settled``* says that all these are final.
    regions: for each piece its ``box``, the snapshots' ``parameters``, their QR factors ``q`` (tall) and
        ``r``, and as ``owners`` the index of each column's parameter. ``landmarks``*, ``unordered``* and
        ``real``* are as in `training.snapshots.Snapshots`.
    given: the parameters of the snapshots from addSnapshot.
    history: ``parameters``, ``residuals`` and ``basis_sizes`` of the greedy steps.
    A checkpoint's later records hold kind, given, units_settled*, and what is new in regions and history.

In whole models
    mixings: for each piece V, where the basis is X = q V; null for X = q.
    outputs: null, or C's ``shape``, with tall ``places`` (row, column) and ``values`` unless matrix-free.
    settings: options by name; ``type_named``, whether the user chose the sampler; and ``residual_only``*,
        whether training by default ignores errors, as it does for version 1.
    snapshot_parameters, training_parameters: arrays, or null.
    training: null, or ``reason``, ``residual``, ``errors``* (of x and the outputs), its number of ``steps``
        in the history, ``failed_parameters`` and ``failure_messages``.

Their parts
    chart: ``low``, ``high`` and ``knees`` for each coordinate x. Distances are taken in x, or in
        asinh(x / knee) if the knee is positive, scaled from [low, high] to [0, 1].
    piece: it serves the parameters in its ``box`` (2, 2d), from the first row up to but not including the
        second. ``size`` is r, and ``outputs`` C X or null. A parameter goes to that one of the ``cells``
        whose entry in ``centres`` is nearest. ``grams``* is X^H M X for each field, or null. ``dual``* is
        null, or the Galerkin pencil on the basis W that holds dual solutions too, with C W as ``outputs``.
    cell: the sampled ``rows`` and their ``weights``; ``spread``, the factor by which an estimated residual
        may be off; and ``levels``*, the smaller bases of the error estimate, each a number of leading
        columns or a matrix of coordinates.
    cell of a split form: c minimises the norm of the pencil ``fit``, which is square if ``galerkin``*, and
        then may be ``hermitian``*. ``gauges`` are pencils whose norm is the plain residual, then the
        row-scaled one; each has ``noise`` (Q, r), the magnification of rounding errors. For least squares
        there may be ``normal``, a gauge of the normal equations, whose coefficients are conj(theta_j) theta_k
        and conj(theta_j) phi_l.
    cell of a callback: ``fit_weights`` and ``gauge_weights``, the rows' weights in the fit and in each
        estimate, with their row scales.
    pencil: ``terms`` (Q, k, r) and ``rhs`` (P, k, nb), for sum theta_q terms[q] c - sum phi_l rhs[l].
    sketch: U^T D T in two rows, and the norms of the columns of D T in a third. T is
        [A_1 v ... A_Q v, b_1 ... b_P], or [A(p) v, b(p)], with v divided by the column weights.

The probes v and U are streams s = 100 and s = 101, 102 of a hash. With mix the output function of SplitMix64
and arithmetic modulo 2^64, entry i (from 0) is t + sign(t), where t = (2 floor(w / 2^12) + 1) / 2^52 - 1 and
w = mix(mix(s + 1) + (i + 1) * 0x9E3779B97F4A7C15).
"""
