// The explorer's entry point. It connects the form, the server, the URL fragment and the displayed results.
const EXPLANATION_DELAY_MS = 200;
const setup = JSON.parse(getElement("setup").textContent);
const map = new PlaceMap(document.querySelector(".live-map"), setup.geography, setup.baselines);
const controls = new Controls(getElement("controls"), setup, map, () => {
  urlError = null;
  updateResult();
});

let currentResult = null; // the last successful response, with its policy and form settings
let pinnedResult = null;
let formRevision = 0; // incremented by each change of the form
let isRequestPending = false;
let urlError = null; // the error message for an invalid URL fragment, until the form changes

// Posts `body` as JSON to `path` and returns the response. Throws the server's error message if it fails.
async function postJson(path, body) {
  const options = { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) };
  const response = await fetch(path, options).catch(() => {
    throw new Error("The explorer cannot be reached. Start spatial-ge explore again.");
  });
  if (response.ok) return response;
  const { error } = await response.json().catch(() => ({ error: "The explorer failed. Its terminal says why." }));
  throw new Error(error);
}

async function fetchResult() {
  const [policy, settings] = [controls.buildPolicy(), controls.getSettings()];
  return { policy, settings, ...(await (await postJson("solve", { policy })).json()) };
}

// Restores the form from the URL fragment, whose key "pinned" holds the encoded settings of the pinned scenario.
async function readUrlFragment() {
  const settings = new URLSearchParams(location.hash.slice(1));
  const pinnedSettings = settings.get("pinned");
  settings.delete("pinned");
  const initialSettings = Object.entries(setup.initialSettings).flatMap(([key, values]) =>
    [values].flat().map((value) => [key, String(value)]),
  );
  [urlError, pinnedResult] = [null, null];
  getElement("explorer").ariaBusy = true;
  try {
    if (pinnedSettings !== null) {
      controls.applySettings(new URLSearchParams(pinnedSettings));
      pinnedResult = await fetchResult();
    }
    controls.applySettings(settings.size ? settings : initialSettings);
  } catch (error) {
    urlError = error.message;
  }
  updateResult();
}

function writeUrlFragment() {
  const settings = new URLSearchParams(currentResult.settings);
  if (pinnedResult) settings.set("pinned", pinnedResult.settings);
  try {
    history.replaceState(null, "", `#${settings}`);
  } catch {
    setTimeout(writeUrlFragment, 1000); // Safari rate-limits replaceState, and dragging a slider can exceed the limit
  }
}

// Requests the result for the latest form revision. At most one request is pending, so responses arrive in order and
// the intermediate values of a dragged slider are skipped.
async function updateResult() {
  formRevision += 1;
  if (isRequestPending) return;
  isRequestPending = true;
  getElement("explorer").ariaBusy = getElement("explanation").ariaBusy = true;
  let requestedRevision = 0;
  while (requestedRevision !== formRevision) {
    requestedRevision = formRevision;
    try {
      if (urlError) throw new Error(urlError);
      currentResult = await fetchResult();
      renderError(null);
      renderResult();
    } catch (error) {
      if (requestedRevision === formRevision) renderError(error.message);
    }
  }
  isRequestPending = false;
  getElement("explorer").ariaBusy = false;
  setTimeout(updateExplanation, EXPLANATION_DELAY_MS, formRevision);
}

// Fetches the sections below the map, unless the form has changed since `revision`.
async function updateExplanation(revision) {
  if (revision !== formRevision || !currentResult) return;
  const request = postJson("explain", { policy: currentResult.policy });
  const { html } = await request.then((response) => response.json(), () => ({ html: "" }));
  if (revision === formRevision) Object.assign(getElement("explanation"), { innerHTML: html, ariaBusy: false });
}

// Shows `message` and marks the displayed result as stale, or clears the error if `message` is null.
function renderError(message) {
  const hasError = Boolean(message);
  getElement("error").hidden = !hasError;
  getElement("stale").hidden = !currentResult;
  getElement("error-message").textContent = message;
  getElement("explorer").classList.toggle("stale", hasError);
  for (const button of [getElement("pin"), ...getElement("downloads").children]) button.disabled = hasError;
  if (!hasError) return;
  getElement("status-bar").textContent = `${message}${currentResult ? "\nThe last good result is shown." : ""}`;
  if (!currentResult) getElement("finding").textContent = "";
}

function renderResult() {
  const { finding, notes, card, status, view } = currentResult;
  getElement("finding").replaceChildren(...finding.map((text) => createElement("p", text)));
  getElement("notes").replaceChildren(...notes.map((note) => createElement("li", note)));
  getElement("card").innerHTML = card; // the server's template has escaped all names
  if (getElement("error").hidden) getElement("status-bar").textContent = status;
  map.setViews(pinnedResult ? [view, { ...pinnedResult.view, name: "Pinned" }] : [view]);
  getElement("comparison").hidden = !pinnedResult;
  writeUrlFragment();
  if (pinnedResult) renderComparison();
}

// Fills the table that compares the headline values of the current and the pinned result.
function renderComparison() {
  getElement("pinned").textContent = pinnedResult.description;
  const [current, pinned] = [currentResult.headlines, pinnedResult.headlines];
  const body = getElement("comparison").querySelector("tbody");
  body.replaceChildren();
  // The last heading of both results is the nation, which must remain last in their union.
  for (const heading of new Set([...Object.keys(current).slice(0, -1), ...Object.keys(pinned)])) {
    appendElement(appendElement(body, "tr", "", { className: "group" }), "th", heading, { colSpan: 3 });
    for (const label of Object.keys({ ...current[heading], ...pinned[heading] })) {
      const row = appendElement(body, "tr");
      appendElement(row, "th", label);
      for (const values of [current, pinned]) appendElement(row, "td", values[heading]?.[label] ?? "–", { className: "n" });
    }
  }
}

function setPinnedResult(result) {
  pinnedResult = result;
  renderResult();
}

async function downloadFile(file) {
  try {
    const policies = [currentResult, pinnedResult].filter(Boolean).map(({ policy }) => policy);
    const href = URL.createObjectURL(await (await postJson("download", { file, policies })).blob());
    createElement("a", "", { href, download: file }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60_000);
  } catch (error) {
    getElement("download-note").textContent = `${file} was not made. ${error.message}`;
  }
}

getElement("pin").onclick = () => setPinnedResult(currentResult);
getElement("unpin").onclick = () => setPinnedResult(null);
for (const button of getElement("downloads").children) button.onclick = () => downloadFile(button.value);
getElement("change").onclick = () => getElement("controls").scrollIntoView();
onhashchange = readUrlFragment;
readUrlFragment();
