"""Errors that follow a record through time and are shared by gauges and tests, by a Kalman filter.

The error of a row is ``noise · white + own · drift + by_gauge · g + by_test · t``. All four random
terms are standard normal. The drift keeps a share `keep` of its value at the record's row before,
g is one number for each gauge, and t one for each test.

The rows are visited gauge by gauge, so the filter holds one drift, one g and every t, and its cost
grows in proportion to the rows. Its innovations are the errors times the inverse of the Cholesky
factor of their covariance, in that order.

Every function takes a `chain` of shape (3, n): the row at each place of the order, that row's
test, and 1 where a gauge begins. `scales` has shape (5, n), and is by row.
"""

from typing import Any

import numpy as np
from numba import njit

NOISE, OWN, KEEP, BY_GAUGE, BY_TEST = range(5)
_kernel = njit(cache=True, nogil=True, error_model="numpy")


@_kernel
def filtered(chain: np.ndarray, scales: np.ndarray, given: np.ndarray, colour: int) -> np.ndarray:
    """Return the innovations of `given` errors, or with `colour` the errors of given innovations.

    A second row holds the logarithm of each row's standard deviation, given the rows before it.
    """
    return _run(chain, scales, given, colour)[0]


@_kernel
def pulled_back(
    chain: np.ndarray, scales: np.ndarray, errors: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Return derivatives, (count, 6, n), by the scales and then by the errors.

    They are of the sums of `weights`, (count, 2, n), times the two rows of `filtered`.
    """
    result, states = _run(chain, scales, errors, 0)
    size, count = states.shape[2], len(weights)
    # The products lie along the last axis, where they are worked on together.
    out = np.zeros((count, 6, len(errors)))
    by_mean, by_spread = np.zeros((size, count)), np.zeros((size, size, count))
    by_link, by_error, by_total = np.empty((size, count)), np.empty(count), np.empty(count)
    state, link = np.empty((size + 1, size)), np.empty(size)
    for place in range(len(errors) - 1, -1, -1):
        row, before = chain[0, place], states[place]
        slots, loads = _reading(chain, scales, place)
        keeps = scales[KEEP, row], 1.0 - chain[2, place]
        _carry(before, keeps, state)
        total = _link(state, slots, loads, scales[NOISE, row], link)
        deviation = np.sqrt(total)
        error = result[0, row] * deviation

        for k in range(count):
            by_error[k] = weights[k, 0, row] / deviation
            by_total[k] = (weights[k, 1, row] - by_error[k] * error) / (2 * total)
        for i in range(size):
            gain = link[i] / total
            for k in range(count):
                by_link[i, k] = by_mean[i, k] * error / total
                by_error[k] += by_mean[i, k] * gain
                by_total[k] -= by_link[i, k] * gain
            for j in range(size):
                other = link[j] / total
                for k in range(count):
                    by_link[i, k] -= (by_spread[i, j, k] + by_spread[j, i, k]) * other
                    by_total[k] += by_spread[i, j, k] * gain * other
        for k in range(count):
            out[k, NOISE, row], out[k, 5, row] = 2 * scales[NOISE, row] * by_total[k], by_error[k]
            for term in range(3):
                by_link[slots[term], k] += by_total[k] * loads[term]
        for term, scale in enumerate((OWN, BY_GAUGE, BY_TEST)):
            slot = slots[term]
            for k in range(count):
                slope = by_total[k] * link[slot] - by_error[k] * state[size, slot]
                for i in range(size):
                    slope += state[i, slot] * by_link[i, k]
                    by_spread[i, slot, k] += by_link[i, k] * loads[term]
                out[k, scale, row] = slope
                by_mean[slot, k] -= by_error[k] * loads[term]

        for k in range(count):
            slope = by_mean[0, k] * before[size, 0]
            slope += 2 * keeps[0] * by_spread[0, 0, k] * (before[0, 0] - 1)
            for j in range(1, size):
                kept = keeps[1] if j == 1 else 1.0
                slope += (by_spread[0, j, k] + by_spread[j, 0, k]) * before[0, j] * kept
            out[k, KEEP, row] = slope
        for i in range(2):
            for k in range(count):
                by_mean[i, k] *= keeps[i]
            for j in range(size):
                for k in range(count):
                    by_spread[i, j, k] *= keeps[i]
                    by_spread[j, i, k] *= keeps[i]
    return out


@_kernel
def _run(
    chain: np.ndarray, scales: np.ndarray, given: np.ndarray, colour: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return also the state before each place: a covariance, and below it a mean."""
    count = len(given)
    if chain.shape != (3, count) or scales.shape != (5, count):
        raise ValueError("the errors do not have one entry for each row of the simulator's data")
    size = 3 + chain[1].max()
    result, states = np.empty((2, count)), np.zeros((count + 1, size + 1, size))
    link = np.empty(size)
    for i in range(size):
        states[0, i, i] = 1.0
    for place in range(count):
        row, state = chain[0, place], states[place + 1]
        slots, loads = _reading(chain, scales, place)
        _carry(states[place], (scales[KEEP, row], 1.0 - chain[2, place]), state)
        total = _link(state, slots, loads, scales[NOISE, row], link)
        expected, deviation = 0.0, np.sqrt(total)
        for term in range(3):
            expected += loads[term] * state[size, slots[term]]
        error = given[row] * deviation if colour else given[row] - expected
        result[0, row] = expected + error if colour else error / deviation
        result[1, row] = np.log(deviation)
        for i in range(size):
            state[size, i] += link[i] * error / total
            for j in range(size):
                state[i, j] -= link[i] * link[j] / total
    return result, states


@njit(inline="always")
def _reading(
    chain: np.ndarray, scales: np.ndarray, place: int
) -> tuple[Any, tuple[float, float, float]]:
    """Return the entries of the state that a row reads, and their weights."""
    row = chain[0, place]
    loads = scales[OWN, row], scales[BY_GAUGE, row], scales[BY_TEST, row]
    return (np.int64(0), np.int64(1), 2 + chain[1, place]), loads


@_kernel
def _carry(before: np.ndarray, keeps: tuple[float, float], state: np.ndarray) -> None:
    """Let the drift and the gauge's term keep a share of themselves, and renew the rest."""
    size = state.shape[1]
    for i in range(size + 1):
        for j in range(size):
            state[i, j] = before[i, j] * (keeps[i] if i < 2 else 1.0) * (keeps[j] if j < 2 else 1.0)
    for i in range(2):
        state[i, i] += 1 - keeps[i] ** 2


@_kernel
def _link(
    state: np.ndarray,
    slots: tuple[int, int, int],
    loads: tuple[float, float, float],
    noise: float,
    link: np.ndarray,
) -> float:
    """Fill in the covariance of a row's error with the state, and return the error's variance."""
    for i in range(len(link)):
        link[i] = 0.0
        for term in range(3):
            link[i] += state[i, slots[term]] * loads[term]
    total = noise**2
    for term in range(3):
        total += loads[term] * link[slots[term]]
    return total
