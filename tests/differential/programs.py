"""Seeded random drifts, as source text, so that a failure can print the one at fault.

A program is a few lines, each of which makes a vector of three floats from earlier ones, the
state `x`, the parameter vectors `a` and `e`, the scalar `h`, the integers `i` and the time `t`.
"""

import re
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

WIDTH = 3


def forms(text):
    return [form.strip() for form in re.split(r"[;\n]", text) if form.strip()]


# In a form, V is a vector, S a scalar, I three integers, K one integer, B three flags, M a matrix.
SMOOTH = forms("""
    V + V; V - V; V * V; V / V; -V; V / a; V / h; V / 3; S * V + V; V ** 2; V ** 3; V ** -1
    0 * V; 1 * V + 0; jnp.exp(-V); jnp.tanh(V); jnp.arctan(V); jax.nn.sigmoid(V); jnp.square(V)
    jnp.tanh(1 / V); jnp.sin(jnp.clip(V, -9, 9)); jnp.cos(jnp.tanh(V)); jnp.expm1(V); jnp.exp2(V)
    V.sum() * V; V.prod() + V; M @ V; V @ M; (V @ V) * V; jnp.stack([S, S, S]); V[::-1]
""")
ELEMENTWISE = forms("""
    jnp.sqrt(V); jnp.sqrt(1 - x / a); jnp.sqrt(1 - x / h); jnp.floor(V / a); jnp.log(V); abs(V)
    jnp.log1p(V); jnp.cbrt(V); lax.rsqrt(V); abs(V) ** V; V ** 0.5; V ** 0; 2.0 ** V; V ** I
    jnp.sign(V); jnp.ceil(V); jnp.round(V); jnp.trunc(V); jnp.arctan2(V, V); jnp.hypot(V, V)
    jnp.arcsin(V); jnp.arccos(x / a); jnp.arcsinh(V); jnp.arctanh(V); jax.scipy.special.erf(V)
    jnp.maximum(V, V); jnp.minimum(V, S); jnp.clip(V, -1, S); lax.clamp(-1.0, V, 2.0)
    jnp.fmax(V, V)
    jnp.where(B, V, V); jnp.where(B, V, 0); jnp.where(x / a >= 1, V, V); B * V; jnp.heaviside(V, V)
    jnp.nan_to_num(V, nan=2.0, posinf=3.0, neginf=-3.0); jnp.fmod(jnp.tanh(V), V); jax.nn.relu(V)
    jax.nn.softplus(V); jnp.logaddexp(V, V); lax.stop_gradient(V) * V; steep(V); I * V; (I % 5) + V
    jnp.roll(V, 1); jnp.concatenate([V, V])[1::2]; jnp.tile(V, 2)[2:5]; jnp.pad(V, 1)[:3]
    jnp.outer(V, V).sum(0); M.T[1]; jnp.cross(V, V); jnp.polyval(V, V); V.mean() - V
    V.at[1].set(S); V.at[-1].add(S); V.at[:2].add(V[1:]); jnp.zeros(3).at[2].set(S)
    jnp.log2(V); jnp.log10(V); jnp.sinh(V); jnp.cosh(V); jnp.tan(jnp.tanh(V))
    V / jnp.array([3.0, h, 7.0]); jnp.arctan2(V + np.array([0.0, 1.0, 0.0]), -1.0)
""")
GENERAL = forms("""
    V[I]; V[K] * V; V.at[I].get(mode=MODE); V.at[I].get(mode='fill', fill_value=5.0)
    V.at[I].set(S, mode=MODE); V.at[I].add(V, mode=MODE); V.at[K].set(S, mode=MODE)
    V.at[I].subtract(V, mode=MODE); V.at[I].min(V, mode=MODE); V.at[I].max(V, mode=MODE)
    V.at[1].multiply(S); V.at[0].divide(S); V.at[2].power(2); jnp.take(V, I, mode='wrap')
    V.at[I].get(mode=MODE, wrap_negative_indices=False); M.at[K, :].add(V)[1]; M[I, I]
    lax.dynamic_slice(jnp.tile(V, 2), (K,), (3,)); lax.dynamic_update_slice(V, V[:2], (K,))
    lax.pad(V, S, [(-1, -1, 1)]); lax.reshape(M, (9,), (1, 0))[2:5]; jnp.split(M.ravel(), 3)[1]
    V.max() * V; V.min() + V; M.max(1); jnp.linalg.norm(V) * V; jnp.var(V) + V; jax.nn.softmax(V)
    jnp.nansum(V) + V; jnp.cumsum(V); jnp.cumprod(V); lax.cummax(V); lax.cummin(V, reverse=True)
    jnp.sort(V); V[jnp.argsort(V)]; jnp.median(V) + V; lax.top_k(V, 3)[0]; jnp.diff(V, prepend=0.0)
    jnp.interp(V, np.array([-1.0, 0.0, 1.0, 3.0]), np.array([2.0, 0.0, 1.0, -1.0]))
    jnp.interp(V, np.arange(80) / 8 - 5, np.arange(80.0) % 7); jnp.select([B, B], [V, V], 1.0)
    jnp.piecewise(V, [B], [jnp.tanh, 2.0]); jnp.copysign(V, V); jnp.tanh(V) % V; V // 2
    (M @ M)[0]; jnp.einsum('ij,ij->i', M, M); jnp.trace(M) * V; jnp.diag(M); jnp.tril(M) @ V
    jnp.dot(M, V, precision='highest'); jnp.convolve(V, V, 'same'); jnp.tile(V, 30)[44:47] / h
    jnp.linalg.solve(np.eye(3) * 4 + jnp.tanh(M), jnp.tanh(V)); abs(lax.complex(V, V))
    V.astype(jnp.float16).astype(float); lax.reduce_precision(V, 5, 10); jnp.array(I, float)
    lax.cond(S > 0, jnp.tanh, lambda v: v * V, V); lax.switch(K, [jnp.negative, jnp.exp, abs], V)
    lax.scan(lambda c, v: (c / 2 + v, c * v), S, V)[1]; lax.map(lambda v: v * S, V)
    lax.fori_loop(0, 3, lambda k, v: v.at[k].add(v[k - 1] / h), V); jax.checkpoint(jnp.tanh)(V)
    jax.jit(lambda v: v / a)(V); jax.vmap(jnp.dot)(M, M); lax.associative_scan(jnp.add, V)
    jax.grad(lambda v: jnp.tanh(v * V).sum())(V); lax.select_n(I % 3, V, V, V)
""")
# L has 48 entries and G is 6 by 8, which `direct` has a kernel treat as large.
LARGE = forms("""
    thin(L); thin(L * L); thin(jnp.tanh(L) - L); thin(L / h)
    thin(jnp.sqrt(1 - jnp.tile(x, 16) / h))
    thin(jnp.where(L > 0, L, S)); thin(L[::-1]); thin(jnp.roll(L, K)); thin(jnp.cumsum(jnp.tanh(L)))
    L[I * 9]; L.at[I * 20].get(mode=MODE); thin(L.at[I * 15].add(V, mode=MODE)); thin(L[J])
    thin(L.at[J].add(jnp.tanh(L), mode=MODE)); V.at[J].max(L, mode=MODE); thin(V[J]); G.max(0)[2:5]
    thin(L.at[K * 7].set(S, mode=MODE)); lax.dynamic_slice(L, (K * 17,), (3,)); G.T[K, 1:4]
    thin(lax.dynamic_update_slice(L, V, (K * 16,))); thin(lax.pad(L, S, [(-7, 3, 1)])[:48])
    thin(lax.dynamic_update_slice(G, M, (K, K))); thin(G.T)
    thin(jnp.pad(G, 1, mode='edge')[2:, :8])
    (jnp.tanh(G) @ jnp.tanh(L[:8]))[3:]; thin(jnp.tanh(G) @ jnp.tanh(G).T @ jnp.tanh(G)); G[I, I]
    thin(jnp.einsum('bij,bjk->bik', L.reshape(3, 4, 4), jnp.tanh(L).reshape(3, 4, 4))); L.min() * V
    jnp.argmax(G, 1)[:3] + V; L[jnp.argmin(L)] + V; thin(lax.cummax(G, 1, reverse=True))
    thin(G.at[I].add(L[:8], mode=MODE)); thin(G.at[:, K].set(L[:6])); thin(jnp.diff(L, append=1.0))
    thin(jnp.take_along_axis(G, J.reshape(6, 8), 1, mode='clip')); (G > 0).all(0)[:3] + V
    thin(jnp.concatenate([G[:, 5:], G[:, :5]], 1)); thin(jnp.stack([L, L], 1)[12:36])
    thin(lax.scan(lambda c, v: (jnp.roll(c, 1) / 2 + v, None), L, V)[0]); thin(jnp.tril(G))
    thin(lax.scan(lambda c, v: (c[::-1] + v, c[:16]), L, V, reverse=True)[1])
    thin(lax.fori_loop(0, 3, lambda k, c: (c[1], c[0].at[k].add(c[1][K])), (L, L))[0])
    lax.scan(lambda c, r: (c / 2 + r[:3], r[c.argmax()]), V, G)[1][3:]
    thin(lax.fori_loop(0, 2, lambda _, c: lax.scan(lambda d, v: (d[::-1] + v, v), c, c[:2])[0], L))
    thin(lax.cond(S > 0, lambda v: v[::-1], jnp.tanh, L)); thin(jax.vmap(lambda r: r[K] * r)(G))
    jnp.concatenate([V[:0], V, L[:0]]); V + L[:0].sum(); V * V[:0].prod(); V + G[:3, :0] @ V[:0]
    V + jnp.pad(V[:0], (1, 2)); V.at[i[:0]].add(V[:0]); V + V[i[:0]].sum()
    V + jnp.cumsum(V[:0]).sum()
    lax.scan(lambda c, v: (c + v, c), V, V[:0])[0]; jnp.sort(M, 0)[1]; jnp.empty(3).at[:].set(V)
    lax.platform_dependent(V, cpu=jnp.tanh, default=abs); lax.sort((I % 2, V, V), num_keys=2)[2]
""")
FORWARD_ONLY = forms("""
    thin(lax.while_loop(lambda c: c[0] < K % 5, lambda c: (c[0] + 1, c[1][::-1] + L), (0, L))[1])
    jax.vmap(lambda n, v: lax.fori_loop(0, n % 4, lambda k, c: c / 2 + k, v))(I, V)
    thin(jax.vmap(lambda n, v: lax.fori_loop(0, n % 3, lambda k, c: c / 2 + k, v))(J, L))
    lax.fori_loop(0, K % 3, lambda k, v: lax.fori_loop(k, i[1], lambda j, w: w.at[j].add(h), v), V)
    lax.while_loop(lambda c: (c[0] < 4) & (c[1][0] < 2), lambda c: (c[0] + 1, c[1] + V), (0, V))[1]
    lax.fori_loop(0, K % 4, lambda k, v: v / 2 + V, V)
""")
REVERSE_ONLY = ["clipped_slope(V)", "clipped_slope(V * V) + V"]
NO_DERIVATIVE = forms("""
    V.at[0].apply(jnp.sqrt); V.at[K].apply(jnp.tanh, mode=MODE); V.at[I].apply(jnp.negative)
    V.at[1:].apply(lambda v: 2 * v + 1); V.at[I].multiply(V, mode=MODE); jnp.nextafter(V, V)
""")
PARTS = {
    "S": forms("V[0]; V[1]; V[-1]; h; t; 0.0; -0.0; 1.0; -2.5; V.sum()"),
    "K": forms("0; 1; -1; 2; i[0]; i[2]; I[1]; jnp.argmax(V); jnp.argmin(V); B.sum()"),
    "I": forms("""
        i; i; np.array([2, 0, 1]); np.array([0, 0, 2]); np.array([-1, 3, 1]); np.array([7, -5, 0])
        jnp.arange(3); V.astype(jnp.int32); i * i - 1; i // 2; i ^ 1; i << 1; B.astype(int)
        (jnp.arange(3, dtype=jnp.int8) * 100).astype(int); (i.astype(jnp.uint8) + 250).astype(int)
        jnp.array([1e20, -1.5, jnp.nan]).astype(jnp.int32); jnp.searchsorted(np.arange(3.0), V)
        jnp.full(3, 2**30, jnp.int32) * 4 + i
    """),
    "B": forms("""
        V > V; V <= V; V == V; V != 0; V >= S; x / a == 1; jnp.isnan(V); jnp.isfinite(V); i > 0
        (V > 0) & (V < 2); ~(V < 1) | (i == 1); jnp.array([True, False, True])
        (V > 0) ^ (V > 0).any()
    """),
    "M": forms("""
        jnp.outer(V, V); jnp.diag(V); jnp.eye(3); jnp.stack([V, V, V]); V[:, None] - V
        jnp.array([[0.0, -1.0, 0.0], [2.0, 0.0, 0.5], [-1.0, -1.0, -3.0]])
    """),
    "L": forms("""
        jnp.tile(V, 16); jnp.repeat(V, 16) * (np.arange(48) % 5 - 2)
        jnp.outer(V, np.arange(16) / 8).ravel()
        jnp.concatenate([V, np.arange(42) / 16, V]); jnp.pad(V, (20, 25), constant_values=0.5)
    """),
    "G": ["L.reshape(6, 8)", "L.reshape(8, 6).T"],
    "J": [
        "np.arange(48) * 7 % 50 - 1",
        "jnp.tile(I, 16) + np.arange(48) // 2",
        "jnp.repeat(i, 16)",
    ],
    "MODE": ["'clip'", "'drop'", "'fill'", "None"],
}
LEAVES = forms("""
    x; x; x; x; x; a; e; -x; x - a; jnp.array([0.0, 1.0, -2.0]); jnp.array([-0.0, x[0], 0.5])
    jnp.array([jnp.inf, x[1], jnp.nan])
""")


class Family(NamedTuple):
    """Programs that can share a plant: one without a derivative would deny it to all."""

    forms: list[str]
    forward: bool = True
    reverse: bool = True


FAMILIES = {
    "smooth": Family(SMOOTH),
    "elementwise": Family(SMOOTH + 2 * ELEMENTWISE),
    "general": Family(SMOOTH + ELEMENTWISE + 3 * GENERAL),
    "forward only": Family(ELEMENTWISE + GENERAL + 15 * FORWARD_ONLY, reverse=False),
    "reverse only": Family(ELEMENTWISE + GENERAL + 15 * REVERSE_ONLY, forward=False),
    "no derivative": Family(SMOOTH + ELEMENTWISE + GENERAL + 8 * NO_DERIVATIVE, False, False),
    "large": Family(SMOOTH + 4 * LARGE),
}


def thin(large):
    """Three numbers, in which each of 48 entries has its own weight."""
    return (jnp.tanh(large).reshape(3, 16) * (1 + np.arange(48).reshape(3, 16)) / 64).sum(1)


@jax.custom_jvp
def steep(v):
    return jnp.tanh(v)


steep.defjvp(lambda primals, tangents: (steep(*primals), 3 * tangents[0]))


@jax.custom_vjp
def clipped_slope(v):
    return 2 * v


clipped_slope.defvjp(lambda v: (2 * v, v), lambda v, g: (g * jnp.clip(v, -1, 1),))


def random_program(rng, family, most_lines=3, forms=None):
    """Source text of `program`, in which each line uses the one before it."""
    lines = []

    def pick(options):
        return options[rng.integers(len(options))]

    def expand(form, unused):
        def part(match):
            if match[0] != "V":
                return f"({expand(pick(PARTS[match[0]]), unused)})"
            name = unused.pop() if unused else pick(LEAVES + [f"v{k}" for k in range(len(lines))])
            return name if name.isidentifier() else f"({name})"

        return re.sub(r"\b(MODE|[VSKIBMLGJ])\b", part, form)

    for k in range(rng.integers(1, most_lines + 1)):
        lines.append(expand(pick(forms or FAMILIES[family].forms), [f"v{k - 1}" if k else "x"]))
    return program_of(*lines)


def program_of(*lines):
    body = "".join(f"    v{k} = {line}\n" for k, line in enumerate(lines))
    return f"def program(t, x, a, e, h, i):\n{body}    return v{len(lines) - 1}\n"


def as_function(source):
    names = {"jax": jax, "jnp": jnp, "np": np, "lax": lax}
    names |= {"thin": thin, "steep": steep, "clipped_slope": clipped_slope}
    exec(source, names)
    return names["program"]


def random_points(rng, count):
    """A program's arguments, all exact in float32: ordinary, tied and extreme in turn."""
    round_numbers = [0.0, 0.0, 1.0, -1.0, 2.0, 0.5, -2.5, 3.0]
    extremes = [0.0, 2.0**100, -(2.0**100), 2.0**-100, -(2.0**-100), 1.0, -3.0]
    awkward = [41.0, 47.0, 55.0, 61.0, 49.0, 98.0, 3.0]  # n * (1 / n) is not 1 in some precision
    for number in range(count):
        x, a, e = rng.normal(size=(3, WIDTH)) * 1.5
        h = rng.uniform(0.5, 3)
        if number % 4 == 1:
            x, a, e = rng.choice(round_numbers, (3, WIDTH))
            e, h = -e, rng.choice([1.0, 2.0, -0.5])
        elif number % 4 == 2:
            h = rng.choice(awkward)
            x = a = np.where(rng.random(WIDTH) < 0.8, h, rng.choice(awkward, WIDTH))
        elif number % 4 == 3:
            x = rng.choice(extremes, WIDTH)
            a, e = rng.choice([*extremes, -0.0, np.inf, -np.inf], (2, WIDTH))
        floats = {"x": x, "a": a, "e": e, "h": h}
        point = {name: np.float32(value).astype(float) for name, value in floats.items()}
        yield point | {"i": rng.integers(-4, 5, WIDTH)}
