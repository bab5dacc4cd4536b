const clampOffset = (offset, maximum) => Math.max(0, Math.min(offset, maximum));

// Returns the item with the lowest finite cost, or null if there is none.
function findMinimum(items, computeCost) {
  let [bestItem, bestCost] = [null, Infinity];
  for (const item of items) {
    const cost = computeCost(item);
    if (cost < bestCost) [bestItem, bestCost] = [item, cost];
  }
  return bestItem;
}

function createElement(tag, textContent = "", properties = {}) {
  return Object.assign(document.createElement(tag), { textContent, ...properties });
}

function appendElement(parent, tag, textContent, properties) {
  return parent.appendChild(createElement(tag, textContent, properties));
}

function appendSvgElement(parent, tag, attributes) {
  const element = parent.appendChild(document.createElementNS(parent.namespaceURI, tag));
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  return element;
}

// An interactive choropleth map of the data that figures/maps.py serializes. `index` always denotes the position of a
// neighborhood in `geography`. Names are inserted only through `textContent`, so they are never parsed as markup.
class PlaceMap {
  static MAX_MATCHES = 6;
  static ARROW_DIRECTIONS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
  // Colloquial and official names of school districts often differ only in these words.
  static STOP_WORDS = ["public", "school", "district", "city", "unified"];

  onSelect = null; // called with the index of a neighborhood that is clicked, tapped or entered from the keyboard
  views = [];
  selection = null; // if set, the indices to outline instead of the policy's; it also disables automatic zooming

  constructor(root, geography, baselines) {
    Object.assign(this, { root, geography, baselines });
    this.svg = this.#getElement("drawing");
    this.drifted = new Set(geography.drifted);
    this.indices = geography.ids.map((_, index) => index);
    this.paths = this.indices.map((index) => geography.paths?.[index] || this.#formatDotPath(index));
    this.hitTestOrder = this.indices.toSorted((a, b) => geography.zOrder[b] - geography.zOrder[a]);
    this.#createShapes();
    this.#addControlListeners();
    this.#addPointerListeners();
    this.#addKeyboardListener();
    this.#setViewBox(geography.extent);
    this.currentIndex = this.#findLargest(this.indices);
    root.classList.toggle("sparse", this.indices.length < 300);
    root.hidden = false;
  }

  // Replaces the views, and keeps the selected view and layer if their names still exist.
  setViews(views) {
    this.views = views;
    this.#setOptions("view", views.map((view) => view.name));
    this.#getElement("view-selector").hidden = views.length < 2;
    this.#renderView();
  }

  formatLabel(index) {
    const [name, id] = [this.geography.names[index], this.geography.ids[index]];
    return name ? `${name} (${id})` : id;
  }

  // Outlines the indices in `selection` or, if it is null, the neighborhoods that a local policy reaches.
  setSelection(selection) {
    this.selection = selection;
    const { reached, region } = this.view ?? {};
    const outlinedIndices = selection ?? (region ? reached : []);
    // The smallest neighborhoods get no outline, because it would cover their fill colour.
    const [tinyPaths, smallPaths, largePaths] = [[], [], []];
    const svgWidth = this.svg.clientWidth || 700;
    for (const index of outlinedIndices) {
      const pixelSize = (this.geography.sizes[index] * svgWidth) / this.viewBox[2];
      (pixelSize > 18 ? largePaths : pixelSize > 5 ? smallPaths : tinyPaths).push(this.paths[index]);
    }
    this.outlineGroup.replaceChildren();
    appendSvgElement(this.outlineGroup, "path", { "stroke-width": 0.4, d: smallPaths.join("") });
    appendSvgElement(this.outlineGroup, "path", { "stroke-width": 1, d: largePaths.join("") });
    const hasMissingValues = this.geography.missing || this.layer?.values.includes(null);
    this.#getElement("key").textContent = [
      reached && `The colour steps suit the ${this.geography.words.neighborhoods} that the policy reaches.`,
      outlinedIndices.length &&
        `${selection ? "Those chosen" : "They"} are outlined${tinyPaths.length ? ", where large enough" : ""}.`,
      hasMissingValues && "White: no data.",
      !this.geography.paths && "Dots shrink where they crowd.",
    ].filter(Boolean).join(" ");
  }

  #getElement(className) {
    return this.root.querySelector(`.${className}`);
  }

  // Draws the selected view, and zooms to its region if that has changed.
  #renderView() {
    this.view = this.views[this.#getElement("view").selectedIndex];
    this.#setOptions("layer", this.view.layers.map((layer) => layer.label));
    const regionKey = String(this.view.region);
    // The view box is kept while a selection is active, or if the policy has no effect.
    const keepsViewBox = (this.selection || this.view.isUnchanged) && this.regionKey;
    if (regionKey !== this.regionKey && !keepsViewBox) {
      this.#setViewBox(this.view.region ?? this.geography.extent);
      if (!this.hasUserFocus) this.currentIndex = this.#findLargest(this.view.region ? this.view.reached : this.indices);
      this.regionKey = regionKey;
    } else this.#setViewBox(this.viewBox);
    this.#renderLayer();
  }

  #renderLayer() {
    this.layer = this.view.layers[this.#getElement("layer").selectedIndex];
    this.#renderFills(this.layer);
    this.#renderLegend(this.layer);
    this.setSelection(this.selection);
    this.#getElement("tooltip").hidden = true;
    this.#renderPanel(this.currentIndex);
  }

  // Draws one path for each z-order and colour, so that small neighborhoods are above the large ones that they overlap.
  #renderFills(layer) {
    const [pathsByZOrder, missingPaths] = [[], [this.geography.missing]];
    this.paths.forEach((path, index) => {
      const pathsByColour = (pathsByZOrder[this.geography.zOrder[index]] ??= layer.colours.map(() => []));
      // A value on a class boundary takes the darker colour, on either side of zero.
      const value = this.#getValue(layer, index);
      const colourIndex = layer.edges.filter((edge) => (value < 0 ? edge < value : edge <= value)).length;
      (value === null ? missingPaths : pathsByColour[colourIndex]).push(path);
    });
    this.missingPath.setAttribute("d", missingPaths.join(""));
    this.fillGroup.replaceChildren();
    for (const [colourIndex, paths] of pathsByZOrder.flatMap((pathsByColour) => [...pathsByColour.entries()])) {
      if (paths.length) appendSvgElement(this.fillGroup, "path", { fill: layer.colours[colourIndex], d: paths.join("") });
    }
  }

  #renderLegend(layer) {
    this.#getElement("map-title").textContent = (this.views.length > 1 ? `${this.view.name}. ` : "") + layer.title;
    const legend = this.#getElement("legend");
    legend.replaceChildren();
    for (const colour of layer.colours) appendElement(legend, "i").style.background = colour;
    const labels = appendElement(legend, "p");
    for (const bound of layer.bounds) appendElement(labels, "span", bound);
  }

  // Highlights the neighborhood `index`, and shows its names and values in the panel.
  #renderPanel(index) {
    if (!this.view) return;
    const { words: nouns, markets, market, states, state } = this.geography;
    const capitalizeWord = (word) => word[0].toUpperCase() + word.slice(1);
    const status = this.view.reached && (this.view.reached.includes(index) ? "Reached" : "Not reached");
    this.#getElement("place-name").textContent = this.formatLabel(index);
    this.#getElement("place-about").textContent =
      `${capitalizeWord(nouns.market)}: ${markets[market[index]]}. ${capitalizeWord(nouns.state)}: ${states[state[index]]}.` +
      (status ? ` ${status} directly by the policy.` : "");
    this.#getElement("flag").hidden = !this.drifted.has(index);
    this.highlightPath.setAttribute("d", this.paths[index]);
    this.#renderValueTable(index);
    for (const button of this.#getElement("matches").children) button.ariaPressed = Number(button.value) === index;
  }

  // Lists each layer's value at `index`. Exactly two views with the same layers are shown side by side.
  #renderValueTable(index) {
    const labels = this.view.layers.map((layer) => layer.label);
    const hasSameLayers = (view) => String(view.layers.map((layer) => layer.label)) === String(labels);
    const views = this.views.length === 2 && this.views.every(hasSameLayers) ? this.views : [this.view];
    const hasBaselines = labels.some((label) => this.baselines[label]);
    const table = this.root.querySelector("table");
    table.replaceChildren();
    const headerRow = appendElement(appendElement(table, "thead"), "tr");
    const headings = views.length > 1 ? views.map((view) => view.name) : [this.layer.signed ? "Change" : "Value"];
    for (const text of ["", ...(hasBaselines ? ["Baseline"] : []), ...headings]) {
      appendElement(headerRow, "th", text, { scope: "col", className: text && "n" });
    }
    const body = appendElement(table, "tbody");
    labels.forEach((label, layerIndex) => {
      const row = appendElement(body, "tr", "", { className: label === this.layer.label ? "selected" : "" });
      appendElement(row, "th", label, { scope: "row" });
      const columns = [...(hasBaselines ? [this.baselines[label]] : []), ...views.map((view) => view.layers[layerIndex])];
      for (const column of columns) {
        appendElement(row, "td", this.#formatValue(column, index).replace(" points", " pts"), { className: "n" });
      }
    });
  }

  // Returns the serialized integer of a layer or a baseline at `index`, or null if it is missing.
  #getValue({ values, byMarket }, index) {
    return values[byMarket ? this.geography.market[index] : index];
  }

  #formatValue(column, index) {
    if (!column) return "";
    const { decimals, prefix, suffix, signed } = column;
    const value = this.#getValue(column, index);
    if (value === null) return "–";
    if (!value && signed) return "≈ 0";
    const digits = (Math.abs(value) / 10 ** decimals).toLocaleString("en", { minimumFractionDigits: decimals });
    return (value < 0 ? "−" : value > 0 && signed ? "+" : "") + prefix + digits + suffix;
  }

  // Shows the panel and the tooltip of `index`. If `isPersistent`, the panel remains after the pointer leaves.
  #highlightPlace(index, isPersistent) {
    if (!this.view) return;
    if (isPersistent) Object.assign(this, { currentIndex: index, hasUserFocus: true });
    this.#renderPanel(index);
    const { x, y } = this.geography;
    const [tooltip, frame] = [this.#getElement("tooltip"), this.#getElement("frame").getBoundingClientRect()];
    const point = new DOMPoint(x[index], y[index]).matrixTransform(this.svg.getScreenCTM());
    const warning = this.drifted.has(index) ? "\nThe baseline is far from the data here." : "";
    tooltip.hidden = false;
    tooltip.textContent = `${this.formatLabel(index)}\n${this.#formatValue(this.layer, index)}${warning}`;
    const left = point.x - frame.left - tooltip.offsetWidth / 2;
    const topIfAbove = point.y - frame.top - tooltip.offsetHeight - 16;
    const top = topIfAbove < 0 ? point.y - frame.top + 16 : topIfAbove;
    tooltip.style.left = `${clampOffset(left, frame.width - tooltip.offsetWidth)}px`;
    tooltip.style.top = `${clampOffset(top, frame.height - tooltip.offsetHeight)}px`;
  }

  #isInViewBox(index) {
    const [left, top, width, height] = this.viewBox;
    const [x, y] = [this.geography.x[index], this.geography.y[index]];
    return x >= left && x <= left + width && y >= top && y <= top + height;
  }

  // Makes `index` the current neighborhood, and pans to it if it is outside the view box.
  #focusPlace(index) {
    if (!this.#isInViewBox(index)) {
      const [, , width, height] = this.viewBox;
      this.#setViewBox([this.geography.x[index] - width / 2, this.geography.y[index] - height / 2, width, height]);
    }
    this.#highlightPlace(index, true);
  }

  #selectPlace(index) {
    this.#focusPlace(index);
    this.onSelect?.(index);
  }

  // Returns the index of the dot or outline under a pointer event, else of one within a few pixels, else null.
  #findPlaceAt(event) {
    const screenToMap = this.svg.getScreenCTM().inverse();
    const point = new DOMPoint(event.clientX, event.clientY).matrixTransform(screenToMap);
    const { x, y, diameters, paths } = this.geography;
    const computeDistance = (index) => Math.hypot(x[index] - point.x, y[index] - point.y) - diameters[index] / 2;
    const nearest = findMinimum(this.indices, computeDistance);
    if (diameters[nearest] && computeDistance(nearest) <= 0) return nearest;
    this.canvasContext ??= document.createElement("canvas").getContext("2d");
    this.canvasPaths ??= (paths ?? []).map((path) => new Path2D(path));
    const containsPoint = (index) => this.canvasContext.isPointInPath(this.canvasPaths[index], point.x, point.y);
    const enclosing = paths && this.hitTestOrder.find(containsPoint);
    if (Number.isInteger(enclosing)) return enclosing;
    return computeDistance(nearest) < (diameters[nearest] ? 10 : 3) * screenToMap.a ? nearest : null;
  }

  // Returns the nearest index in the direction of a unit vector. Perpendicular distance has double weight.
  #findNextPlace([directionX, directionY]) {
    const { x, y } = this.geography;
    const computeCost = (index) => {
      const [dx, dy] = [x[index] - x[this.currentIndex], y[index] - y[this.currentIndex]];
      const forwardDistance = dx * directionX + dy * directionY;
      return forwardDistance > 0 ? forwardDistance + 2 * Math.abs(dx * directionY - dy * directionX) : Infinity;
    };
    return findMinimum(this.indices, computeCost) ?? this.currentIndex;
  }

  #findLargest(indices) {
    return findMinimum(indices, (index) => -this.geography.pupils[index]);
  }

  // Sets the view box, shifted to lie within the full extent, and updates the zoom buttons.
  #setViewBox([left, top, width, height]) {
    const [, , fullWidth, fullHeight] = this.geography.extent;
    const isRescaled = this.viewBox?.[2] !== width;
    this.viewBox = [clampOffset(left, fullWidth - width), clampOffset(top, fullHeight - height), width, height];
    if (isRescaled) this.setSelection(this.selection);
    this.svg.setAttribute("viewBox", this.viewBox.join(" "));
    const isZoomed = width < fullWidth;
    this.root.classList.toggle("zoomed", isZoomed);
    this.#getElement("zoom-out").disabled = !isZoomed;
    this.#getElement("tooltip").hidden = true;
    Object.assign(this.#getElement("extent"), {
      textContent: isZoomed ? "Whole map" : "Affected region",
      hidden: !isZoomed && !this.view?.region,
    });
  }

  // Zooms by `factor` about the focused neighborhood if it is visible, and otherwise about the centre.
  #scaleViewBox(factor) {
    const [left, top, width, height] = this.viewBox;
    const [, , fullWidth, fullHeight] = this.geography.extent;
    const fraction = Math.min(1, Math.max(1 / 64, width / fullWidth / factor));
    const [x, y] = this.hasUserFocus && this.#isInViewBox(this.currentIndex)
      ? [this.geography.x[this.currentIndex], this.geography.y[this.currentIndex]]
      : [left + width / 2, top + height / 2];
    const [newWidth, newHeight] = [fraction * fullWidth, fraction * fullHeight];
    this.#setViewBox([x - newWidth / 2, y - newHeight / 2, newWidth, newHeight]);
  }

  // Returns the indices that match `text`: exact ids or names, then prefixes, then substrings, each by descending size.
  #findMatches(text) {
    const normalizeText = (value) => value.normalize("NFD").replace(/[\u0300-\u036f]/g, "").toLowerCase();
    const normalizeId = (id) => id.toLowerCase().replace(/^0+(?=\d)/, "");
    const { ids, pupils } = this.geography;
    const query = normalizeText(text);
    if (!query) return [];
    this.searchKeys ??= this.indices.map((index) => normalizeText(this.formatLabel(index)));
    let tokens = query.split(/[\s,]+/).map((token) => token.replace(/(?<=\w{3})s$/, ""));
    const containsTokens = (key) => tokens.every((token) => key.includes(token));
    const significantTokens = tokens.filter((token) => !PlaceMap.STOP_WORDS.includes(token));
    if (significantTokens.length && !this.searchKeys.some(containsTokens)) tokens = significantTokens;
    const ranks = this.searchKeys.map((key, index) => {
      if (normalizeId(ids[index]) === normalizeId(query) || key.startsWith(`${query} (`)) return 1;
      return !containsTokens(key) ? 0 : key.startsWith(tokens.join(" ")) ? 2 : 3;
    });
    return this.indices.filter((index) => ranks[index]).sort((a, b) => ranks[a] - ranks[b] || pupils[b] - pupils[a]);
  }

  #renderSearchResults() {
    const text = this.#getElement("search").value.trim();
    const matches = this.#findMatches(text);
    const hint = matches.length > PlaceMap.MAX_MATCHES ? " Type more to narrow them down." : "";
    const status = matches.length
      ? `${matches.length.toLocaleString("en")} ${matches.length === 1 ? "match" : "matches"}.${hint}`
      : `No ${this.geography.words.neighborhood} matches.`;
    this.#getElement("count").textContent = text ? status : "";
    const createButton = (index) =>
      createElement("button", this.formatLabel(index), { type: "button", value: index, onclick: () => this.#selectPlace(index) });
    this.#getElement("matches").replaceChildren(...matches.slice(0, PlaceMap.MAX_MATCHES).map(createButton));
    if (matches.length) this.#focusPlace(matches[0]);
  }

  #addControlListeners() {
    this.#getElement("view").onchange = () => this.#renderView();
    this.#getElement("layer").onchange = () => this.#renderLayer();
    this.#getElement("search").oninput = () => this.#renderSearchResults();
    this.#getElement("zoom-in").onclick = () => this.#scaleViewBox(2);
    this.#getElement("zoom-out").onclick = () => this.#scaleViewBox(0.5);
    this.#getElement("extent").onclick = () =>
      this.#setViewBox(this.root.classList.contains("zoomed") ? this.geography.extent : this.view.region);
  }

  #addPointerListeners() {
    let gesture = null; // the pointer position and the view box at the last pointerdown event
    const clearHover = (event) => {
      if (event.pointerType === "touch") return;
      this.#getElement("tooltip").hidden = true;
      this.#renderPanel(this.currentIndex);
    };
    this.svg.onpointerdown = (event) => (gesture = { x: event.clientX, y: event.clientY, viewBox: this.viewBox });
    this.svg.onpointermove = (event) => {
      if (gesture && event.buttons) {
        const [dx, dy] = [event.clientX - gesture.x, event.clientY - gesture.y];
        const [[left, top, width, height], scale] = [gesture.viewBox, this.svg.getScreenCTM().a];
        gesture.isDrag ||= Math.hypot(dx, dy) > 6;
        if (gesture.isDrag) this.#setViewBox([left - dx / scale, top - dy / scale, width, height]);
      } else if (event.pointerType !== "touch") {
        const index = this.#findPlaceAt(event);
        if (index === null) clearHover(event);
        else this.#highlightPlace(index, false);
      }
    };
    this.svg.onpointerleave = clearHover;
    this.svg.onclick = (event) => {
      const index = gesture?.isDrag ? null : this.#findPlaceAt(event);
      if (index === null) return;
      this.#highlightPlace(index, true);
      this.onSelect?.(index);
    };
  }

  #addKeyboardListener() {
    this.svg.onkeydown = (event) => {
      if (event.ctrlKey || event.metaKey || event.altKey) return;
      const direction = PlaceMap.ARROW_DIRECTIONS[event.key];
      if (direction) this.#focusPlace(this.#findNextPlace(direction));
      else if (["+", "=", "-"].includes(event.key)) this.#scaleViewBox(event.key === "-" ? 0.5 : 2);
      else if (["Enter", " "].includes(event.key)) this.#selectPlace(this.currentIndex);
      else if (event.key === "Escape") this.#getElement("tooltip").hidden = true;
      else return;
      event.preventDefault();
    };
  }

  // Creates the SVG elements in painting order.
  #createShapes() {
    const { borders, insets, paths } = this.geography;
    this.missingPath = appendSvgElement(this.svg, "path", { class: "missing", d: this.paths.join("") });
    this.fillGroup = appendSvgElement(this.svg, "g", { class: paths ? "fills" : "fills dots" });
    appendSvgElement(this.svg, "path", { class: "borders", d: borders });
    const insetGroup = appendSvgElement(this.svg, "g", { class: "insets", "font-size": 190 });
    for (const { box: [x, y, width, height], label } of insets) {
      appendSvgElement(insetGroup, "rect", { x, y, width, height });
      appendSvgElement(insetGroup, "text", { x: x + width / 2, y: y + height, dy: "1.1em" }).textContent = label;
    }
    this.outlineGroup = appendSvgElement(this.svg, "g", { class: "marked" });
    this.highlightPath = appendSvgElement(this.svg, "path", { class: "current" });
  }

  #formatDotPath(index) {
    const { x, y, diameters } = this.geography;
    const [d, r] = [diameters[index], diameters[index] / 2];
    return `M${x[index] - r} ${y[index]}a${r} ${r} 0 0 0 ${d} 0a${r} ${r} 0 0 0 ${-d} 0z`;
  }

  // Sets the options of a select element, and keeps its value if that is still among `labels`.
  #setOptions(className, labels) {
    const select = this.#getElement(className);
    const currentLabels = [...select.options].map((option) => option.value);
    if (JSON.stringify(currentLabels) === JSON.stringify(labels)) return; // replacing them would close an open menu
    const previousValue = select.value;
    select.replaceChildren(...labels.map((label) => new Option(label, label)));
    select.selectedIndex = Math.max(0, labels.indexOf(previousValue));
  }
}
