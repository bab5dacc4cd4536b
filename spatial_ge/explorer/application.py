"""The explorer's request handlers, which compute results with the same code as `spatial-ge run`."""

import contextlib
import tempfile
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple, TypedDict

import jax
import tomli_w

from spatial_ge.analysis.drift import compute_drift
from spatial_ge.analysis.scenario import Scenario
from spatial_ge.analysis.study import StudyResults
from spatial_ge.api.study import solve_described_scenario
from spatial_ge.config import Config
from spatial_ge.errors import InputError, SpatialWarning, emit_warning
from spatial_ge.explorer.controls import build_policy_options, list_rankings
from spatial_ge.explorer.policy_conversion import (
    FormSettings,
    convert_to_form_settings,
    get_default_targeting,
    parse_requested_policy,
)
from spatial_ge.formatting import format_names, quote_name
from spatial_ge.model.economy import Economy
from spatial_ge.model.stability import require_stable_baseline
from spatial_ge.model.steady_state import solve
from spatial_ge.policies.formula import FORMULA_VARIABLES, list_extra_columns
from spatial_ge.policies.spec import Spec
from spatial_ge.progress import log_progress, logger
from spatial_ge.report.caveats import describe_unknown_cost, list_caveats
from spatial_ge.report.figures.map_layout import compute_map_layout
from spatial_ge.report.figures.maps import (
    compute_policy_layers,
    serialize_baselines,
    serialize_geography,
    serialize_view,
)
from spatial_ge.report.figures.outlines import Outlines
from spatial_ge.report.labels import build_glossary
from spatial_ge.report.pages.answers import (
    add_decomposition,
    add_evidence,
    add_incidence,
    add_timing,
    build_card,
)
from spatial_ge.report.pages.builder import Page
from spatial_ge.report.pages.rendering import render_macro, render_template
from spatial_ge.report.tables.captioned import write_values
from spatial_ge.report.tables.layout import replace_hyphen_minus
from spatial_ge.report.tables.study import TABLE_NAMES, StudyTables, compute_supplementary_evidence
from spatial_ge.report.text.answers import Answer
from spatial_ge.report.text.study import create_answers

_SCENARIO_NAMES = ("scenario", "pinned")
_CONFIG_FILE_NAME = "scenario.toml"
_DOWNLOAD_NAMES = (_CONFIG_FILE_NAME, *(f"{name}.csv" for name in TABLE_NAMES))
_OMITTED_TERMS = ("Direct effect", "Targeted places", "Return to college and prospects", "Wage premium")


class SolveResponse(TypedDict):
    """The JSON body of the response to POST /solve."""

    finding: list[str]  # paragraphs on the cost and the results
    description: str
    card: str  # HTML
    headlines: dict[str, dict[str, str]]  # the card's values, by heading and label
    status: str  # two lines for the status bar on narrow screens
    notes: list[str]
    view: dict[str, object]  # the layers of the map


class _SolvedPolicy(NamedTuple):
    """A policy with its results and the messages of the warnings that solving it emitted."""

    spec: Spec
    scenario: Scenario
    answer: Answer
    warning_messages: list[str]


class Explorer:
    """Solves the baseline of `economy`, and evaluates requested policies against it. It is not thread-safe."""

    def __init__(self, economy: Economy, config: Config, outlines: Outlines | None = None) -> None:
        log_progress("Solving the baseline")
        self.config = config
        self.places = economy.places
        self._solver_options = dict(config.solver)
        self.baseline = jax.device_get(solve(economy, **self._solver_options))
        require_stable_baseline(self.baseline)
        self.layout = compute_map_layout(self.places, outlines)
        self._cached_policy: _SolvedPolicy | None = None
        self._initial_settings = self._select_initial_settings()
        with contextlib.suppress(
            InputError
        ):  # a warm-up, so that the first request does not wait for compilation
            self.compute_results({"policy": {"kind": "equalization"}})

    def render_page(self, nonce: str) -> str:
        """Return the page as HTML, with the Content Security Policy `nonce` on its script."""
        places, baseline = self.places, self.baseline
        policy_options = build_policy_options(baseline)
        setup = {
            "geography": serialize_geography(self.layout, compute_drift(baseline)["drifted"]),
            "baselines": serialize_baselines(compute_policy_layers(baseline, baseline), places),
            "stateIds": places.states.tolist(),
            "initialSettings": self._initial_settings,
            "policyOptions": [
                {
                    "name": option.name,
                    "policy": option.policy,
                    "formula": option.formula,
                    "targeting": get_default_targeting(option),
                }
                for option in policy_options
            ],
        }
        evidence_page = Page(places)
        add_evidence(evidence_page, compute_supplementary_evidence(baseline, **self._solver_options))
        glossary = build_glossary(places.provenance)
        return render_template(
            "explorer.html",
            places,
            "spatial_ge.explorer",
            setup=setup,
            policy_options=policy_options,
            formula_names=[*FORMULA_VARIABLES, *list_extra_columns(places)],
            evidence_html=evidence_page.render_fragment(),
            rankings=list_rankings(baseline),
            states=places.get_labels("state").sort_values("name")[["state", "name"]].to_numpy().tolist(),
            caveats=list_caveats(baseline),
            terms={term: definition for term, definition in glossary.items() if term not in _OMITTED_TERMS},
            uses_market_positions=self.layout.uses_market_positions,
            record=None,
            nonce=nonce,
        )

    def compute_results(self, request: Mapping[str, object]) -> SolveResponse:
        """Solve `request["policy"]`, a policy table as in a configuration, and return its text, card and map."""
        _, scenario, answer, warning_messages = self._solve_request(request)
        headlines = {
            heading: {value.label: replace_hyphen_minus(value.text) for value in values}
            for heading, values in answer.build_headlines().items()
        }
        cost_values, region_values = list(headlines.values())[:2]
        # A policy without an outlay is summarized by its last tax change.
        cost_label, cost = list(cost_values.items())[0 if answer.amounts["outlay"] else -1]
        entrants = next(iter(region_values.values()))
        cost_notes = [] if scenario.cost_known else [describe_unknown_cost("this policy")]
        layers = compute_policy_layers(self.baseline, scenario.equilibrium)
        return {
            "finding": [answer.describe_cost(), *answer.describe_results()],
            "description": scenario.description,
            "card": render_macro("card", self.places, card=build_card("", answer)),
            "headlines": headlines,
            "status": f"{cost_label}: {cost}\nCollege entrants a year in {answer.primary_region}: {entrants}",
            "notes": [*warning_messages, *answer.list_cautions(), *cost_notes],
            "view": serialize_view(self.layout, "Current", layers, scenario.reached),
        }

    def render_explanation(self, request: Mapping[str, object]) -> dict[str, str]:
        """Return `{"html": ...}` with the sections on incidence, decomposition and timing for `request["policy"]`."""
        page, answers = Page(self.places), {"": self._solve_request(request).answer}
        for add_section in (add_incidence, add_decomposition, add_timing):
            add_section(page, answers)
        return {"html": page.render_fragment()}

    def create_download(self, request: Mapping[str, object]) -> bytes:
        """Return the content of `request["file"]`, which is scenario.toml or a CSV file that `run` writes.

        `request["policies"]` lists the policy table of the current scenario and, optionally, of the pinned one.
        """
        file_name, policies = request.get("file"), request.get("policies")
        if not isinstance(file_name, str) or file_name not in _DOWNLOAD_NAMES:
            raise InputError(f"file must be one of {format_names(_DOWNLOAD_NAMES)}; got {file_name!r}.")
        if not isinstance(policies, list) or not 0 < len(policies) <= len(_SCENARIO_NAMES):
            actual = f"{len(policies)} items" if isinstance(policies, list) else type(policies).__name__
            raise InputError(
                f"policies must be a list of the current and optionally the pinned policy; got {actual}."
            )
        specs = {
            name: parse_requested_policy(policy, self.places).model_copy(update={"name": name})
            for name, policy in zip(_SCENARIO_NAMES, policies, strict=False)
        }
        if file_name == _CONFIG_FILE_NAME:
            config = self.config.model_copy(
                update={"policy": list(specs.values()), "uncertainty": None, "sweep": None}
            )
            usage = "# With the data that were explored: spatial-ge run DATA --config scenario.toml --out out"
            return f"{usage}\n\n{tomli_w.dumps(config.to_dict())}".encode()
        with warnings.catch_warnings(action="ignore"), tempfile.TemporaryDirectory() as directory:
            tables = StudyTables(self._solve_study(specs), self.config.report.where, **self._solver_options)
            path = Path(directory) / file_name
            write_values(path, tables[path.stem])
            return path.read_bytes()

    def _solve_request(self, request: Mapping[str, object]) -> _SolvedPolicy:
        """Solve `request["policy"]` unless it equals the previous policy, and capture its warnings for the page."""
        spec = parse_requested_policy(request.get("policy"), self.places)
        if self._cached_policy is None or self._cached_policy.spec != spec:
            with warnings.catch_warnings(record=True, action="always", category=SpatialWarning) as records:
                study = self._solve_study({"": spec})
            messages = dict.fromkeys(
                str(record.message) for record in records if record.category is SpatialWarning
            )
            answer = create_answers(study, self.config.report.where)[""]
            self._cached_policy = _SolvedPolicy(spec, study.scenarios[""], answer, list(messages))
        return self._cached_policy

    def _solve_study(self, specs: Mapping[str, Spec]) -> StudyResults:
        """Solve each of `specs` against the explorer's baseline."""
        scenarios = {
            name: solve_described_scenario(self.baseline, spec, **self._solver_options)
            for name, spec in specs.items()
        }
        return StudyResults(self.baseline, scenarios)

    def _select_initial_settings(self) -> FormSettings:
        """Return the settings of the first configured policy that the form can represent, or else of a grant."""
        specs = self.config.policy if "policy" in self.config.model_fields_set else []
        for spec in specs:
            if settings := convert_to_form_settings(spec, self.baseline):
                suffix = " and omits the other policies" if len(specs) > 1 else ""
                logger.info(f"The page opens on the policy {quote_name(spec.label)}{suffix}")
                return settings
        if specs:
            emit_warning(
                "The explorer's form cannot represent any [[policy]] of the configuration "
                f"({format_names(spec.label for spec in specs)}), so the page opens on the default grant."
            )
        return {"policy": "grant"}
