"""Seeded random CVXPY expressions, over all kinds of leaf, shape and atom that can be tracked."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import cvxpy_tv as tv

SHAPES = [(), (1,), (3,), (1, 1), (1, 3), (3, 1), (2, 3), (2, 2), (3, 3), (2, 3, 2), (2, 2, 2)]


class Generator:
    """Makes expressions of a time `t`. Each variable gets a value, and joins `variables`."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.t = cp.Parameter(value=0.7)
        self.variables = []

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def numbers(self, shape, is_complex=False):
        values = self.rng.normal(size=shape)
        return values + 1j * self.rng.normal(size=shape) if is_complex else values

    def leaf(self, kind, shape, is_complex):
        """A variable or a Parameter with random attributes, and a value that has them."""
        value = np.asarray(self.numbers(shape, is_complex))
        if is_complex:
            choices = [({"complex": True}, value), ({"imag": True}, 1j * value.imag)]
        else:
            choices = [({}, value), ({"nonneg": True}, abs(value)), ({"nonpos": True}, -abs(value))]
            choices.append(({"bounds": [-5, 6]}, value))
        if len(shape) == 2 and shape[0] == shape[1]:
            field = {"complex": True} if is_complex else {}
            gram = value @ value.conj().T + np.eye(shape[0])
            choices += [({"PSD": True, **field}, gram), ({"NSD": True, **field}, -gram)]
            choices.append(({"hermitian" if is_complex else "symmetric": True}, gram - 2))
            choices.append(({"diag": True, **field}, np.diag(np.diag(value))))
        if len(shape) == 2 and not is_complex:
            pattern = np.nonzero(value >= np.median(value))
            choices.append(({"sparsity": pattern}, value * (value >= np.median(value))))
        attributes, value = self.pick(*choices)
        return kind(shape, value=value, **attributes)

    def data(self, shape, is_complex=False):
        t = self.t
        A, B = self.numbers(shape, is_complex), self.numbers(shape)
        makers = [
            lambda: cp.Constant(A),
            lambda: cp.Constant(sp.csr_array(A * (B > 0)) if len(shape) == 2 else A),
            lambda: self.leaf(cp.Parameter, shape, is_complex),
            lambda: A + t * B,
            lambda: cp.exp(t) * A + t**2 * B,
            lambda: cp.abs(t * B - 0.1) + A / (1 + t),
            lambda: cp.huber(B, 1 + cp.pos(t)) + A,
            lambda: tv.function(t, lambda s: np.sin(s * A)),
            lambda: tv.interpolate(t, [0, 1], [A, A + B], kind="linear"),
            lambda: cp.CallbackParam(lambda: np.cos(t.value * B), shape) + A,
        ]
        return self.pick(*makers)()

    def affine(self, shape, is_complex=False, depth=2, variable=True):
        """An affine expression of this shape; without `variable` it holds data only."""
        if not depth:
            if not variable:
                return self.data(shape, is_complex)
            self.variables.append(self.leaf(cp.Variable, shape, is_complex))
            return self.variables[-1]

        def inner(own=shape, field=is_complex):
            return self.affine(own, field, depth - 1, variable)

        def data(own=shape):
            return self.affine(own, is_complex and self.pick(True, False), depth - 1, False)

        size, axis = int(np.prod(shape)), int(self.rng.integers(len(shape) + 1))
        longer = (*shape[:axis], 2, *shape[axis:])
        makers = [
            lambda: inner() - data(),
            lambda: inner(()) + inner(),
            lambda: cp.multiply(data(shape[-1:]), inner()),
            lambda: inner() / (2 + cp.abs(self.data(shape))),
            lambda: cp.reshape(inner((size,)), shape, order=self.pick("C", "F")),
            lambda: cp.sum(inner(longer), axis=axis),
            lambda: inner((2, *shape))[1],
            lambda: (cp.conj if is_complex else self.pick(cp.real, cp.imag))(inner(field=True)),
        ]
        if shape:
            order = self.rng.integers(shape[0], size=shape[0])
            makers += [
                lambda: cp.cumsum(inner(), axis=axis % len(shape)),
                lambda: inner()[order],
                lambda: inner()[::-1],
                lambda: inner(shape[::-1]).T,
                lambda: inner((*shape[:-1], 2)) @ data((2, shape[-1])),
                lambda: cp.broadcast_to(inner(shape[-1:]), shape),
                lambda: cp.diff(cp.concatenate([inner(), data((1, *shape[1:]))], axis=0)),
            ]
        if len(shape) == 2:
            rows, cols = shape
            makers += [
                lambda: data((rows, 2)) @ inner((2, cols)),
                lambda: cp.kron(data((rows, 1)), inner((1, cols))),
                lambda: cp.kron(inner((1, cols)), data((rows, 1))),
                lambda: cp.vstack([inner((cols,)) for _ in range(rows)]),
            ]
        if len(shape) == 1:
            makers += [
                lambda: cp.vec(cp.diag(inner((size + 1, size + 1)), 1), order="F"),
                lambda: cp.convolve(data(), inner())[:size],
                lambda: cp.hstack([inner(()), inner()])[:-1],
            ]
        if not shape:
            makers += [lambda: cp.trace(inner((2, 2))), lambda: cp.vdot(data((3,)), inner((3,)))]
        expr = self.pick(*makers)()
        return expr if expr.shape == shape else cp.reshape(expr, shape, order="C")

    def convex(self, depth):
        """A convex atom, with random options, of affine arguments inside its domain."""
        shape, is_complex = self.pick(*SHAPES), self.pick(False, False, True)
        x = self.affine(shape, is_complex, depth)
        axis = self.pick(None, *range(-len(shape), len(shape)))
        along = {"axis": axis, "keepdims": self.pick(True, False)}
        makers = [
            lambda: cp.abs(x),
            lambda: cp.norm1(x, **along),
            lambda: cp.norm_inf(x, **along),
            lambda: cp.pnorm(x, 2, **along),
            lambda: cp.pnorm(x, self.pick(1.5, 3), keepdims=along["keepdims"]),
            lambda: cp.sum_squares(x, **along),
            lambda: cp.quad_over_lin(x, self.positive((), depth), **along),
        ]
        if not x.is_complex():
            makers += self._real_atoms(x, along, depth)
        if len(shape) == 2:
            makers += [
                lambda: cp.sigma_max(x),
                lambda: cp.normNuc(x),
                lambda: cp.mixed_norm(x, 2, 1),
            ]
            makers.append(lambda: cp.matrix_frac(x, self.definite(shape[0], is_complex, depth)))
        if len(shape) == 1:
            P = self.definite(shape[0], is_complex, depth, variable=False)
            makers += 2 * [lambda: cp.quad_form(x, P, assume_PSD=True)]
        if len(shape) >= 2 and shape[-1] == shape[-2] and (len(shape) == 2 or not is_complex):
            H = x + cp.conj(cp.swapaxes(x, -1, -2)) if is_complex else x + cp.swapaxes(x, -1, -2)
            k = self.pick(1, 1.5, 2, 5)
            makers += 2 * [lambda: cp.lambda_max(H), lambda: cp.lambda_sum_largest(H, k)]
            makers += [lambda: -cp.lambda_min(H), lambda: -cp.lambda_sum_smallest(H, k)]
        return self.pick(*makers)()

    def _real_atoms(self, x, along, depth):
        def positive():
            return self.positive(x.shape, depth)

        def scale():
            self.variables.append(cp.Variable(nonneg=True, value=1.3))
            return self.variables[-1]

        makers = [
            lambda: cp.max(x, **along),
            lambda: -cp.min(x, **along),
            lambda: cp.ptp(x, **along),
            lambda: cp.maximum(x, self.data(x.shape[-1:]), 0.1),
            lambda: -cp.minimum(x, self.affine((), depth=depth)),
            lambda: cp.scalene(x, 2, 3),
            lambda: cp.huber(x, self.pick(0.5, cp.abs(self.data(())))),
            lambda: cp.square(cp.pos(x) + cp.abs(self.data(()))),
            lambda: cp.power(x, self.pick(0, 1, 2, 4)),
            lambda: cp.power(positive(), self.pick(-1, -0.5, 1.5, 3)),
            lambda: -cp.sqrt(positive()),
            lambda: -cp.pnorm(positive(), self.pick(-1, 0.5)),
            lambda: cp.sum_largest(x, self.pick(1, 1.5, 2, 20), **along),
            lambda: -cp.sum_smallest(x, self.pick(1, 2), **along),
            lambda: cp.dotsort(x, self.data(self.pick(x.shape, ()))),
            lambda: cp.tr_inv(self.definite(2, False, depth)),
            lambda: cp.perspective(cp.sum_squares(self.plain(2) - self.data((2,))) + 1, scale()),
        ]
        if x.ndim:
            makers += [
                lambda: cp.cummax(x, axis=along["axis"] or 0),
                lambda: -cp.geo_mean(positive(), **along),
                lambda: -cp.harmonic_mean(positive()),
                lambda: cp.std(x, **along),
            ]
        if x.ndim in (1, 2) and x.size > 1:
            makers.append(lambda: cp.tv(x))
        if x.ndim == 1:
            makers += [lambda: cp.cvar(x, 0.4), lambda: cp.inv_prod(positive())]
        return makers

    def plain(self, size):
        self.variables.append(cp.Variable(size, value=self.numbers(size)))
        return self.variables[-1]

    def positive(self, shape, depth):
        x = self.affine(shape, depth=depth)
        return x + 1 + abs(x.value).max()

    def definite(self, n, is_complex, depth, variable=True):
        X = self.affine((n, n), is_complex, depth, variable)
        return X + X.H + (1 + 2 * abs(X.value).sum()) * np.eye(n)


def pinned_problem(seed):
    """A problem whose variables are pinned, its t, and the value of its cost by `expr.value`.

    That value comes from the atoms' own arithmetic, and from no rule that turns them into cones.
    """
    generator = Generator(seed)
    atom = generator.convex(depth=generator.pick(0, 1, 2))
    weights = generator.rng.uniform(0.5, 2, atom.shape)
    value = atom.value.toarray() if sp.issparse(atom.value) else atom.value
    expected = np.sum(weights.ravel() * np.ravel(value).real) + generator.t.value
    cost = cp.sum(cp.multiply(weights, atom)) + generator.t
    pins = [variable == variable.value for variable in generator.variables]
    return cp.Problem(cp.Minimize(cost), pins), generator.t, expected
