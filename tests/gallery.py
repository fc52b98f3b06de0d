"""Generated models of the kinds that users bring, at any size, each as a `judging.Problem`."""

import itertools
from functools import reduce

import numpy as np
import scipy.sparse as sp
from judging import Problem


def _product(factors):
    return reduce(lambda a, b: sp.kron(a, b, "csr"), factors)


class Space:
    """Lagrange elements on a box. Forms are products of the matrices that evaluate at quadrature points.

    ``lumped`` integrates by the trapezoidal rule, which gives the 5- and 7-point Laplacians.
    """

    def __init__(self, cells, lengths, degree=1, lumped=False):
        rule = ([-1.0, 1.0], [1.0, 1.0]) if lumped else np.polynomial.legendre.leggauss(3)
        points, weights = (np.array(rule[0]) + 1) / 2, np.array(rule[1]) / 2
        shapes = np.linalg.inv(np.vander(np.linspace(0, 1, degree + 1), increasing=True))
        powers = np.vander(points, degree + 1, increasing=True)
        at_points = powers @ shapes, powers[:, :-1] * np.arange(1, degree + 1) @ shapes[1:]
        if lumped:  # exact zeros, or the stencil fills with rounding
            at_points = np.eye(2), at_points[1]
        values, slopes, masses, centres, nodes = [], [], [], [], []
        for count, length in zip(cells, lengths):
            dofs = (degree * np.arange(count)[:, None] + np.arange(degree + 1)).ravel()
            gather = sp.eye(degree * count + 1, format="csr")[dofs]
            value, slope = (sp.kron(sp.eye(count), sp.csr_matrix(each)) @ gather for each in at_points)
            values.append(value)
            slopes.append(slope * count / length)
            masses.append(np.tile(weights, count) * length / count)
            centres.append(np.repeat(np.arange(count) + 0.5, len(points)) / count)
            nodes.append(np.linspace(0, 1, degree * count + 1))

        self.value = _product(values)
        self.grad = [_product([*values[:k], slopes[k], *values[k + 1 :]]) for k in range(len(cells))]
        self.weights = reduce(np.kron, masses)
        #: Coordinates as fractions of the box: of each quadrature point's cell, and of each unknown.
        self.cell, self.node = (
            [axis.ravel() for axis in np.meshgrid(*axes, indexing="ij")] for axes in (centres, nodes)
        )

    def form(self, tests, trials=None, coefficient=1.0):
        """The integral of coefficient * sum of test * trial."""
        weight = sp.diags(self.weights * coefficient)
        return sp.csr_matrix(sum(v.T @ weight @ u for v, u in zip(tests, trials or tests)))

    def load(self, density=1.0):
        return self.value.T @ (self.weights * density)

    def nearest(self, *where):
        """The row that reads the unknown nearest to a point."""
        distance = sum((axis - at) ** 2 for axis, at in zip(self.node, where))
        return 1.0 * (np.arange(len(distance)) == distance.argmin())

    def strains(self):
        """The xx, yy and engineering shear strains of a plane field, stored as all x and then all y."""
        dx, dy = self.grad
        zero = sp.csr_matrix(dx.shape)
        return sp.hstack([dx, zero]), sp.hstack([zero, dy]), sp.hstack([dy, dx])

    def shear(self, coefficient=1.0):
        """2 strain : strain, the part of elasticity that goes with the shear modulus."""
        xx, yy, xy = self.strains()
        return self.form([xx, yy, xy], [2 * xx, 2 * yy, xy], coefficient)


def _constrained(terms, theta, b, outputs, free, **rest):
    """The problem on the free unknowns. ``free`` maps each field, in order, to a mask of its unknowns."""
    keep = np.concatenate(list(free.values()))
    ends = np.cumsum([0, *(mask.sum() for mask in free.values())])
    terms = [sp.csr_matrix(A)[keep][:, keep] for A in terms]
    for A in terms:
        A.eliminate_zeros()
    fields = {name: np.arange(*ends[k : k + 2]) for k, name in enumerate(free)}
    C = sp.csr_matrix(np.array(outputs)[:, keep])
    return Problem(terms, theta, [b[keep]], outputs=C, fields=fields, **rest)


def _coupled(upper, coupling, lower):
    return sp.bmat([[upper, coupling.T], [coupling, lower]], "csr")


def thermal_block(cells=120, blocks=(2, 2)):
    """-div(k grad u) = 1 in a square or cube, with k in [0.1, 1] in each block. The output is the compliance.

    There are (cells - 1)^d unknowns, where d is the length of ``blocks``.
    """
    line, d = Space([cells], [1.0], lumped=True), len(blocks)
    terms = []
    for block in np.ndindex(*blocks):  # products of 1-d forms, which keeps large cubes cheap
        inside = [(line.cell[0] * count).astype(int) == k for k, count in zip(block, blocks)]
        K, M = (
            [line.form(each, coefficient=a)[1:-1, 1:-1] for a in inside] for each in (line.grad, [line.value])
        )
        terms.append(sum(_product([*M[:k], K[k], *M[k + 1 :]]) for k in range(d)))
    b, box = (
        np.full((cells - 1) ** d, float(cells) ** -d),
        {"low": [0.1] * len(terms), "high": [1.0] * len(terms)},
    )
    return Problem(terms, lambda p: list(p.T), [b], outputs=sp.csr_matrix(b), **box)


def cosine_diffusion(cells=101, modes=20, decay=2.0):
    """-div(a grad u) = 1, with a = 1 + sum of p_k c k^-decay cos(i pi x) cos(j pi y) >= 0.1, |p_k| <= 1."""
    space = Space([cells] * 2, [1.0] * 2, lumped=True)
    x, y = np.pi * np.array(space.cell)
    waves = sorted(itertools.product(range(modes + 1), repeat=2), key=lambda ij: np.hypot(*ij))[1 : modes + 1]
    sizes = np.arange(1.0, modes + 1) ** -decay
    shapes = [0.9 * size / sizes.sum() * np.cos(i * x) * np.cos(j * y) for size, (i, j) in zip(sizes, waves)]
    terms = [space.form(space.grad, coefficient=a) for a in (1.0, *shapes)]
    b, free = space.load(), {"u": np.all([(0 < axis) & (axis < 1) for axis in space.node], axis=0)}
    return _constrained(terms, lambda p: [1.0, *p.T], b, [b], free, low=[-1.0] * modes, high=[1.0] * modes)


def dirichlet_diffusion(cells=30, diffusivity=1e-7):
    """Two materials between fixed values, with identity rows and a lifted b, as DOLFINx assembles them."""
    space = Space([cells] * 2, [1.0] * 2, lumped=True)
    x, y = space.cell
    fixed, values = (space.node[0] == 0) | (space.node[0] == 1), 1.0 * (space.node[0] == 1)
    free, inclusion = sp.diags(1.0 * ~fixed), (x < 0.5) & (y < 0.7)
    parts = [free @ space.form(space.grad, coefficient=diffusivity * a) for a in (inclusion, ~inclusion)]
    terms = [sp.csr_matrix(A) for A in (sp.diags(1.0 * fixed), *(K @ free for K in parts))]

    def theta(p):
        return 1.0, p, 1.0

    vectors, C = [values, *(-K @ values for K in parts)], sp.csr_matrix(space.nearest(0.3, 0.3))
    return Problem(terms, theta, vectors, theta, outputs=C, low=0.1, high=10.0, log=True)


def elasticity(cells=(100, 4), height=0.02):
    """A plane-strain cantilever in SI units. p is Young's modulus of each half, and Poisson's ratio."""
    space = Space(cells, (1.0, height))
    xx, yy, _ = space.strains()
    halves = space.cell[0] < 0.5, space.cell[0] > 0.5
    terms = [A for half in halves for A in (space.form([xx + yy], coefficient=half), space.shear(half))]

    def theta(p):
        *moduli, nu = p.T
        return [each for E in moduli for each in (E * nu / (1 + nu) / (1 - 2 * nu), E / 2 / (1 + nu))]

    x, zero = space.node[0], 0 * space.node[0]
    b = np.r_[zero, -100.0 * (x == 1)]
    outputs, free = [b, np.r_[space.nearest(0.5, 1), zero]], {"displacement": np.tile(x > 0, 2)}
    return _constrained(terms, theta, b, outputs, free, low=[50e9, 50e9, 0.2], high=[250e9, 250e9, 0.45])


def stokes(cells=(24, 8)):
    """Taylor-Hood flow through a channel of 3 x 1 mm with a porous plug, driven by 100 Pa, in SI units.

    p is the viscosity of the lower and the upper half, and the drag of the plug.
    """
    velocity, pressure = (Space(cells, (3e-3, 1e-3), degree) for degree in (2, 1))
    (x, y), (xx, yy, _) = velocity.cell, velocity.strains()
    divergence = velocity.form([pressure.value], [xx + yy])
    plug = velocity.form([velocity.value], coefficient=(abs(x - 0.5) < 0.15) & (y < 0.6))
    upper = [velocity.shear(y < 0.5), velocity.shear(y > 0.5), sp.block_diag([plug, plug])]
    terms = [_coupled(0 * upper[0], -divergence, None), *(_coupled(A, 0 * divergence, None) for A in upper)]
    # By the divergence theorem, these are the loads of a pressure on the inlet and the flux through it.
    inflow = -divergence.T @ np.ones(divergence.shape[0]) * np.r_[velocity.node[0] == 0, 0 * velocity.node[0]]
    no_pressure, walls = 0 * pressure.node[0], (velocity.node[1] == 0) | (velocity.node[1] == 1)
    b = np.r_[100 * inflow, no_pressure]
    outputs = [np.r_[inflow, no_pressure], np.r_[0 * inflow, pressure.nearest(0.75, 0.5)]]
    free = {"velocity": np.tile(~walls, 2), "pressure": no_pressure == 0}
    box = {"low": [1e-3, 1e-3, 1e4], "high": [1e-2, 1e-2, 1e7], "log": True}
    return _constrained(terms, lambda p: [1.0, *p.T], b, outputs, free, **box)


def poroelastic(cells=(12, 12)):
    """One time step of 100 s of Biot's equations, under a footing on 10 x 10 m of drained rock, in SI units.

    p is the shear modulus, and the permeability over the viscosity of the lower and the upper layer.
    """
    solid, fluid = (Space(cells, (10.0, 10.0), degree) for degree in (2, 1))
    xx, yy, _ = solid.strains()
    coupling, depth = -0.9 * solid.form([fluid.value], [xx + yy]), fluid.cell[1]
    shear, storage = solid.shear(), -1e-10 * fluid.form([fluid.value])
    flows = [-100 * fluid.form(fluid.grad, coefficient=layer) for layer in (depth < 0.5, depth > 0.5)]
    terms = [
        _coupled(2e9 * solid.form([xx + yy]), coupling, storage),
        sp.block_diag([shear, 0 * storage]),
        *(sp.block_diag([0 * shear, flow]) for flow in flows),
    ]
    (x, y), dry = solid.node, 0 * fluid.node[0]
    b = np.r_[0 * x, -1e5 * ((y == 1) & (x < 0.3)), dry]
    outputs = [np.r_[0 * x, solid.nearest(0, 1), dry], np.r_[0 * x, 0 * x, fluid.nearest(0.1, 0.4)]]
    free = {"displacement": np.r_[(0 < x) & (x < 1), y > 0], "pressure": fluid.node[1] < 1}
    box = {"low": [5e8, 1e-13, 1e-12], "high": [5e9, 1e-11, 1e-10], "log": True}
    return _constrained(terms, lambda p: [1.0, *p.T], b, outputs, free, **box)


def piezoelectric(cells=(60, 8)):
    """A ceramic cantilever of 20 x 2 mm, grounded below and loaded at the tip, in SI units.

    p multiplies the stiffness of the outer half, and the permittivity of the inner one.
    """
    space = Space(cells, (2e-2, 2e-3))
    (xx, yy, xy), (dx, dy), (x, y) = space.strains(), space.grad, space.node
    stresses = [1.2e11 * xx + 7.5e10 * yy, 7.5e10 * xx + 1.1e11 * yy, 2.1e10 * xy]
    coupling = space.form([dx, dy], [12.3 * xy, 15.8 * yy - 5.4 * xx])
    halves = space.cell[0] < 0.5, space.cell[0] > 0.5
    K = [space.form([xx, yy, xy], stresses, half) for half in halves]
    D = [-space.form([dx, dy], [8e-9 * dx, 7e-9 * dy], half) for half in halves]
    terms = [_coupled(K[0], coupling, D[1]), sp.block_diag([K[1], 0 * D[0]]), sp.block_diag([0 * K[0], D[0]])]
    zero = 0 * x
    b = np.r_[zero, -10.0 * (x == 1), zero]
    outputs = [np.r_[zero, space.nearest(1, 0.5), zero], np.r_[zero, zero, space.nearest(0.25, 0.5)]]
    free = {"displacement": np.tile(x > 0, 2), "potential": y > 0}
    box = {"low": [0.5, 0.1], "high": [2.0, 10.0], "log": True}
    return _constrained(terms, lambda p: [1.0, *p.T], b, outputs, free, **box)


def helmholtz(cells=50, highest=20.0):
    """A room with one absorbing wall, a small source and two microphones. p is the wave number."""
    space = Space([cells] * 2, [1.0, 0.8])
    x, y = space.cell
    wall = sp.diags((space.node[0] == 1) * 0.8 / cells)
    terms = [space.form(space.grad), wall, space.form([space.value])]
    b = space.load(np.exp(-200 * ((x - 0.2) ** 2 + (y - 0.3) ** 2)))
    outputs, free = [space.nearest(0.8, 0.7), space.nearest(0.1, 0.9)], {"pressure": space.node[0] >= 0}
    return _constrained(terms, lambda k: (1.0, 0.5j * k, -k * k), b, outputs, free, low=1.0, high=highest)


def _beam_matrix(local, elements, which):
    """Hermite elements on [0, 1], clamped at 0, with deflections and slopes in turn."""
    scale = np.array([1, 1 / elements] * 2)
    dofs = 2 * np.asarray(which)[:, None] + np.arange(4)
    entries = np.tile((np.outer(scale, scale) * local).ravel(), len(dofs))
    where = np.repeat(dofs, 4, 1).ravel(), np.tile(dofs, 4).ravel()
    return sp.csr_matrix((entries, where), shape=(2 * elements + 2,) * 2)[2:, 2:]


def _beam_problem(terms, theta, b, **box):
    n = len(b)
    fields = {"deflection": np.arange(0, n, 2), "slope": np.arange(1, n, 2)}
    return Problem(terms, theta, [b], outputs=sp.eye(1, n, n - 2, format="csr"), fields=fields, **box)


_BENDING = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]])
_INERTIA = np.array([[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]) / 420


def beam(elements=100):
    """The tip of a damped Euler-Bernoulli cantilever, shaken there. p is the frequency."""
    K, M = (_beam_matrix(A, elements, range(elements)) for A in (_BENDING * elements**3, _INERTIA / elements))
    b = np.eye(1, 2 * elements, 2 * elements - 2)[0]
    return _beam_problem([K, M], lambda w: (1.0, 0.2j * w - w * w), b, low=0.1, high=1e3, log=True)


def static_beam(elements=1000):
    """A cantilever under its weight, with an outer half of stiffness p. The tip sinks (15 + 1 / p) / 128."""
    terms = [
        _beam_matrix(_BENDING * elements**3, elements, half) for half in np.split(np.arange(elements), 2)
    ]
    b = np.r_[np.tile([1.0, 0.0], elements - 1), 0.5, -1 / 12 / elements] / elements
    return _beam_problem(terms, lambda p: (1.0, p), b, low=0.5, high=5.0, log=True)


def chain(n=10_000, damping=0.01):
    """Lightly damped masses and springs, shaken at one end. p is the frequency. No small basis serves."""
    K = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(n, n), format="csr")
    terms, end = [K, sp.eye(n, format="csr")], sp.eye(1, n, format="csr")
    box = {"low": 0.01, "high": 0.4, "log": True}
    return Problem(terms, lambda w: (1.0, 1j * damping * w - w * w), [end.toarray()[0]], outputs=end, **box)


def curl_curl(cells=16, lowest=1e-3):
    """Edge elements with a partial conductor. p is the frequency; towards 0 the matrix becomes singular."""
    step = sp.diags([1.0, -1.0], [0, -1], (cells, cells - 1))
    curl = sp.hstack([sp.kron(step, sp.eye(cells)), -sp.kron(sp.eye(cells), step)])
    n = curl.shape[1]
    terms = [sp.csr_matrix(A) for A in (curl.T @ curl, sp.diags(1.0 * (np.arange(n) % 7 < 2)), sp.eye(n))]
    port, box = sp.eye(1, n, 100, format="csr"), {"low": lowest, "high": 0.1, "log": True}
    return Problem(terms, lambda w: (1.0, 0.1j * w, -w * w), [port.toarray()[0]], outputs=port, **box)
