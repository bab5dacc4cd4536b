"""Compare the output of `spatial-ge run` with reference answers. Arguments: OUTPUT_DIRECTORY REFERENCE_JSON"""

import json
import sys
from pathlib import Path

from numpy.testing import assert_allclose

import spatial_ge as sg

TOLERANCE = 1e-6  # the reference has eight significant digits

output_directory, reference_path = map(Path, sys.argv[1:])
summary = json.loads((output_directory / "summary.json").read_bytes())
reference = json.loads(reference_path.read_bytes())
report = (output_directory / "report.html").read_text(encoding="utf-8")

assert Path(sg.__file__).is_relative_to(sys.prefix), f"{sg.__file__} is not the installed package"
actual_scenarios = {"baseline": summary["baseline"], **summary["policies"]}
for scenario, outcomes in {"baseline": reference["baseline"], **reference["policies"]}.items():
    for outcome, expected in outcomes.items():
        actual = actual_scenarios[scenario][outcome]
        assert_allclose(actual, expected, rtol=0, atol=TOLERANCE, err_msg=f"{scenario}: {outcome}")

assert report.rstrip().endswith("</html>"), "report.html is incomplete"
for policy in reference["policies"]:
    assert policy in report, f"report.html lacks the policy {policy}"
sg.load(output_directory / "results.nc")
