"""The paper's DRER and AER in plain NumPy, equation by equation: the speed baseline and the tests' reference."""

from dataclasses import dataclass

import numpy as np


@dataclass
class Paper:
    """One problem. The first mask is uncertain and a second, if any, is known. All masks have modulus 1."""

    y: np.ndarray
    """(J, *M), with zero frequency at the corner."""
    estimate: np.ndarray
    """(J, *N)."""
    delta: float
    kind: str
    """One of nonnegative, real, sector (0 to π/2) and unconstrained."""

    def __post_init__(self) -> None:
        self.y, self.estimate = np.asarray(self.y, np.float64), np.asarray(self.estimate, np.complex128)
        self.inside = tuple(slice(n) for n in self.estimate.shape[1:])

    def padded(self, x: np.ndarray, fill: float) -> np.ndarray:
        out = np.full(self.y.shape[1:], fill, complex)
        out[self.inside] = x
        return out

    def refit(self, wave: np.ndarray, j: int) -> np.ndarray:
        """Φ⁻¹TΦ."""
        field = np.fft.fftn(wave, norm="ortho")
        return np.fft.ifftn(self.y[j] * np.exp(1j * np.angle(field)), norm="ortho")

    def fit_intensities(self, f: np.ndarray, mask: np.ndarray) -> np.ndarray:
        """P_f, or P⁽²⁾P_k."""
        for j, values in enumerate([mask, *self.estimate[1:]]):
            full = self.padded(values, 1)
            f = self.refit(full * f, j) / full
        return f

    def project_object(self, f: np.ndarray) -> np.ndarray:
        """P_o."""
        f = f[self.inside]
        if self.kind == "sector":
            f = np.maximum(f.real, 0) + 1j * np.maximum(f.imag, 0)
        elif self.kind != "unconstrained":
            f = np.maximum(f.real, 0) if self.kind == "nonnegative" else f.real
        return self.padded(f, 0)

    def update_mask(self, f: np.ndarray, mask: np.ndarray) -> np.ndarray:
        """Q_m Q_f, with the clip rule for real objects and the reset rule for complex ones."""
        wave, f = self.refit(self.padded(mask, 1) * f, 0)[self.inside], f[self.inside]
        turn = np.angle(np.divide(wave, f, out=mask.copy(), where=f != 0) / self.estimate[0])
        bound = np.pi * self.delta
        real = self.kind in ("nonnegative", "real")
        turn = np.clip(turn, -bound, bound) if real else np.where(np.abs(turn) <= bound, turn, 0)
        return self.estimate[0] * np.exp(1j * turn)

    def aer(self, f: np.ndarray, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        f = self.project_object(self.fit_intensities(f, mask))
        return f, self.update_mask(f, mask)

    def drer(self, f: np.ndarray, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        reflected = 2 * self.fit_intensities(f, mask) - f
        f = (f + 2 * self.project_object(reflected) - reflected) / 2
        return f, self.update_mask(f, mask)

    def residual(self, f: np.ndarray, mask: np.ndarray) -> float:
        """ρ."""
        f = self.project_object(f)
        fields = [np.fft.fftn(self.padded(values, 1) * f, norm="ortho") for values in [mask, *self.estimate[1:]]]
        return float(np.linalg.norm(np.abs(fields) - self.y) / np.linalg.norm(self.y))

    def solve(self, start: np.ndarray, drer: bool = True) -> tuple[np.ndarray, list[float]]:
        """Run DRER and then AER, or AER alone, by the paper's stopping rules. Return the object and history."""
        f, mask, history = self.padded(start, 0), self.estimate[0], []
        for step, least in ((self.drer, 1e-2), (self.aer, 5e-4))[not drer :]:
            for _ in range(500):
                old, (f, mask) = f, step(f, mask)
                history.append(self.residual(f, mask))
                rising = len(history) > 5 and (np.diff(history[-6:]) > 0).all()
                if np.linalg.norm(f - old) < least * np.linalg.norm(old):
                    break
                if rising and self.kind == "sector" and step == self.drer:
                    break
            f = self.project_object(f)
        return f[self.inside], history
