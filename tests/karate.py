"""Zachary's karate club, with target 0, and values computed for it at 40 digits."""

import functools
from importlib.resources import files

import numpy as np

import jaxgate as jg

PATH = str(files("jaxgate") / "data" / "karate.txt")
GATE = jg.Gate(alpha=2.0, beta=0.3, initial="reactive")
MEAN = 47.7008469966
# alpha, beta, initial, start, mean
MEANS = [
    (2, 0.3, "reactive", 33, MEAN),
    (2, 0.3, "non-reactive", 33, 47.8209678716),
    (2, 0.3, "equilibrium", 33, 47.8052999314),
    (2, 0.3, "non-reactive", 0, 26.3751973402),
    (0, 1, "reactive", 33, 24.8703457225),
    (1e-6, 1e-6, "equilibrium", 33, 500041.919361),
    (1e6, 1e3, "equilibrium", 33, 24.8813347225),
]
MEAN_WITH_GAMMA_WAITS = 46.111260883
TIMES = [0.3, 3, 30, 300, 1000, 3000]
SURVIVAL = [
    0.998973266799,
    0.977440215359,
    0.562054566902,
    0.00100653378986,
    7.5498399999e-11,
    3.31976567901e-31,
]
PDF = [
    0.00534400030754,
    0.0111011798985,
    0.0129831021327,
    2.35897972717e-05,
    1.7694308609e-12,
    7.78042427851e-33,
]
GRADIENT = (4.091756, -83.42517)
TARGET_SET, MEAN_WITH_TARGET_SET = [0, 16, 25], 29.8255594675
THREE_STATES, MEAN_WITH_THREE_STATES = [[-2, 2, 0], [1, -1.5, 0.5], [0, 0.1, -0.1]], 87.7704346828


@functools.cache
def network():
    return jg.Network.from_edges(np.loadtxt(PATH))


def walk(start=33, target=0, **options):
    return jg.Walk(network(), start, target, **options)


@functools.cache
def exact():
    return jg.solve_passage(walk())


def weights():
    return network().adjacency().toarray()
