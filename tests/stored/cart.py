"""The functions of the stored nonlinear problem. Its pickle names them, so they must stay here."""

import jax.numpy as jnp


def rate(x, u, i, args):
    return jnp.array([x[1], u[0] - args["drag"] * x[1] ** 3])


def cost(x, u, i, args):
    return x @ x + u @ u


def speed(x, u, i, args):
    return x[1:]
