"""Writes NumPy's factorisations of a small matrix to test/fixtures/linalg/numpy.json."""

import json
from pathlib import Path

import numpy as np

OUT = Path(__file__).parents[2] / "test" / "fixtures" / "linalg" / "numpy.json"


def signs_of(rows):
    """What makes the largest element of each row positive."""
    return np.sign(rows[np.arange(len(rows)), np.abs(rows).argmax(axis=1)])


x = np.random.default_rng(0).standard_normal((9, 6))
gram = x.T @ x
values, vectors = np.linalg.eigh(gram)
vectors = vectors.T[::-1]
u, singular, vt = np.linalg.svd(x, full_matrices=False)
q, r = np.linalg.qr(x)
results = {
    "x": x,
    "gram": gram,
    "cholesky": np.linalg.cholesky(gram),
    "inverse": np.linalg.inv(gram),
    "inverseCholeskyUpper": np.linalg.cholesky(np.linalg.inv(gram)).T,
    "solution": np.linalg.solve(gram, x.T),
    "eigenvalues": values[::-1],
    "eigenvectors": vectors * signs_of(vectors)[:, None],
    "u": u * signs_of(vt),
    "singularValues": singular,
    "vt": vt * signs_of(vt)[:, None],
    "q": q * np.sign(np.diag(r)),
    "r": r * np.sign(np.diag(r))[:, None],
}
OUT.parent.mkdir(exist_ok=True)
OUT.write_text(json.dumps({name: value.tolist() for name, value in results.items()}) + "\n")
