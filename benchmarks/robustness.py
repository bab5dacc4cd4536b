"""Count how often the default solver converges on seeded draws of parameters and policies.

    python benchmarks/robustness.py [DATA] [--draws 200]

Without a dataset, each draw has its own synthetic economy of the US data's size. The exit status is 1 if fewer than
99% of the draws converge.
"""

import argparse
import dataclasses

import numpy as np

import spatial_ge as sg

MIN_CONVERGED_SHARE = 0.99


@dataclasses.dataclass(frozen=True)
class Draw:
    """The keyword arguments of `calibrate`, and the settings of a combination of the paper's three policies."""

    settings: dict[str, object]
    equalize: bool
    subsidy: float
    housing: float
    share: float

    @classmethod
    def from_seed(cls, seed: int) -> "Draw":
        rng = np.random.default_rng(seed)
        settings = {
            "sigma_n": rng.uniform(0.1, 0.6),
            "sigma_e": rng.uniform(0.15, 0.8),
            "beta": rng.uniform(0, 0.6),
            "rho": 1.0 if seed % 10 == 0 else rng.uniform(0.8, 4),
            "gamma": rng.uniform(0, 1, 2),
            "peer_effects": str(rng.choice(["none", "low", "medium", "high"])),
            "elastic_housing": bool(rng.random() < 0.25),
        }
        return cls(
            settings,
            rng.random() < 0.5,
            rng.uniform(0, 0.5),
            2 ** rng.uniform(-1, 1) - 1,
            rng.uniform(0.05, 0.5),
        )

    def solve(self, data: sg.Dataset) -> tuple[sg.Equilibrium, sg.Equilibrium]:
        """Solve the baseline, and the steady state under the subsidy, the change in housing and any equalization."""
        economy = sg.calibrate(data, baseline="paper", **self.settings)
        baseline = sg.solve(economy)
        reform = sg.policies.subsidy(economy, baseline, self.subsidy, self.share)
        reform = sg.policies.housing(reform, baseline, self.housing, self.share)
        reform = sg.policies.equalization(reform, baseline, strength=float(self.equalize))
        return baseline, sg.solve(reform, start=baseline)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", nargs="?")
    parser.add_argument("--draws", type=int, default=200)
    arguments = parser.parse_args()
    dataset = sg.read_dataset(arguments.data) if arguments.data else None
    sweep_counts = []
    for seed in range(arguments.draws):
        draw = Draw.from_seed(seed)
        try:
            sweep_counts.append(
                [int(equilibrium.sweeps) for equilibrium in draw.solve(dataset or sg.demo_dataset(seed))]
            )
        except sg.ConvergenceError as error:
            print(f"Draw {seed} failed: {draw}\n  {error}", flush=True)
    median, percentile_95, maximum = np.percentile(sweep_counts, [50, 95, 100])
    print(f"{len(sweep_counts)} of {arguments.draws} draws converged, in the baseline and under the policy")
    print(f"Sweeps: median {median:.0f}, 95th percentile {percentile_95:.0f}, maximum {maximum:.0f}")
    return int(len(sweep_counts) < MIN_CONVERGED_SHARE * arguments.draws)


if __name__ == "__main__":
    raise SystemExit(main())
