const getElement = (id) => document.getElementById(id);

// The policy form. It converts its fields to a policy table, and to and from the settings in the URL fragment.
class Controls {
  static MAX_CHIPS = 12;

  stateIndices = []; // in order of selection
  placeIndices = [];
  #hasCustomTargeting = false; // if the user has set the mode or the ranking, both persist across policies
  #isRankingSuspended = false; // whether the mode was "rank" before equalization was selected

  constructor(form, { geography, stateIds, policyOptions }, map, onChange) {
    Object.assign(this, { form, geography, stateIds, policyOptions, map, onChange });
    this.fields = form.elements;
    form.onsubmit = (event) => event.preventDefault();
    form.oninput = ({ target }) => this.#handleInput(target);
    map.onSelect = (index) => {
      if (this.#mode !== "map") return;
      if (this.#selectsPlaces) this.#toggleItem(this.placeIndices, index);
      else this.#toggleItem(this.stateIndices, geography.state[index]);
    };
  }

  // Returns the policy table, as in a configuration. Throws if a number or a selection on the map is missing.
  buildPolicy() {
    const option = this.#policyOption;
    const policy = { ...option.policy };
    let formula = option.name === "formula" ? this.fields.formula.value : option.formula;
    for (const slider of this.#sliders) {
      const { key } = slider.dataset;
      if (option.formula.includes(`{${key}}`)) formula = formula.replace(`{${key}}`, this.#readSlider(slider));
      else policy[key] = this.#readSlider(slider);
    }
    if (formula || option.name === "formula") policy.amount = { formula };
    const states = this.stateIndices.length ? { states: this.stateIndices.map((index) => this.stateIds[index]) } : {};
    if (this.#mode === "map" && !this.#selectedIndices.length) {
      throw new Error(`Choose at least one ${this.#selectionNoun} on the map.`);
    }
    if (policy.kind === "equalization") return { ...policy, ...states };
    if (policy.kind === "grant") policy.paid_by = this.fields.paid_by.value;
    if (this.#mode === "map") {
      return { ...policy, where: { neighborhoods: this.placeIndices.map((index) => this.geography.ids[index]) } };
    }
    if (this.#mode === "all") return { ...policy, where: states };
    const share = this.#readSlider(this.#shareSlider);
    return { ...policy, where: { [this.fields.end.value]: this.fields.ranking.value, share, ...states } };
  }

  // Returns the values of the fields that apply to the selected policy and mode, for the URL fragment.
  getSettings() {
    const isRanked = this.#mode === "rank";
    const fieldNames = [
      "policy",
      ...(this.#policyOption.name === "formula" ? ["formula"] : []),
      ...(this.#kind === "grant" ? ["paid_by"] : []),
      "mode",
      ...(isRanked ? ["end", "ranking"] : []),
    ];
    const sliders = [...this.#sliders, ...(isRanked ? [this.#shareSlider] : [])];
    const [selectionKey, ids] = this.#selectsPlaces ? ["place", this.geography.ids] : ["state", this.stateIds];
    return new URLSearchParams([
      ...fieldNames.map((name) => [name, this.fields[name].value]),
      ...sliders.map((slider) => [slider.dataset.key, this.#readSlider(slider)]),
      ...this.#selectedIndices.map((index) => [selectionKey, ids[index]]),
    ]);
  }

  // Resets the form and applies the [key, value] pairs of `settings`. A URL is untrusted input, so this throws for any
  // key or value that the form does not offer.
  applySettings(settings) {
    this.form.reset();
    [this.stateIndices, this.placeIndices, this.#isRankingSuspended] = [[], [], false];
    try {
      const policyFirst = [...settings].sort(([a], [b]) => (b === "policy") - (a === "policy"));
      for (const [key, value] of policyFirst) {
        if (!this.#setField(key, value)) {
          throw new Error(`The address has “${key}=${value.slice(0, 80)}”, which this page does not offer.`);
        }
        if (key === "policy") this.#applyDefaultTargeting();
      }
    } finally {
      this.#hasCustomTargeting = !this.#hasDefaultTargeting();
      this.#updateForm();
    }
  }

  get #policyOption() {
    return this.policyOptions.find(({ name }) => name === this.fields.policy.value);
  }

  get #kind() {
    return this.#policyOption.policy.kind;
  }

  get #mode() {
    return this.fields.mode.value;
  }

  get #sliders() {
    return [...this.form.querySelectorAll(".sliders")[this.policyOptions.indexOf(this.#policyOption)].children];
  }

  get #shareSlider() {
    return getElement("rank").querySelector(".slider");
  }

  // Whether the selection consists of neighborhoods instead of states.
  get #selectsPlaces() {
    return this.#mode === "map" && this.#kind !== "equalization";
  }

  get #selectedIndices() {
    return this.#selectsPlaces ? this.placeIndices : this.stateIndices;
  }

  get #selectionNoun() {
    return this.geography.words[this.#selectsPlaces ? "neighborhood" : "state"];
  }

  #handleInput(target) {
    // A slider's range input and number input mirror each other.
    for (const input of target.closest(".slider")?.querySelectorAll("input") ?? []) {
      if (input !== target && target.value !== "") input.value = target.value;
    }
    if (target.name === "state") {
      this.#setField("state", target.value);
      target.value = "";
    }
    if (target.closest("#modes, #rank")) this.#hasCustomTargeting = true;
    if (target.name === "policy" && !this.#hasCustomTargeting) this.#applyDefaultTargeting();
    this.#notifyChange();
  }

  // Selects the neighborhoods that the policy reaches when a configuration gives it no `where`.
  #applyDefaultTargeting() {
    for (const field of getElement("rank").querySelectorAll("input, option")) {
      if (field.matches("option")) field.selected = field.defaultSelected;
      else field.value = field.defaultValue;
    }
    for (const [key, value] of Object.entries(this.#policyOption.targeting)) this.#setField(key, String(value));
  }

  #hasDefaultTargeting() {
    const share = this.#shareSlider.querySelector("input").valueAsNumber / this.#shareSlider.dataset.scale;
    const getValue = (key) => (key === "share" ? share : this.fields[key].value);
    return Object.entries(this.#policyOption.targeting).every(([key, value]) => getValue(key) === value);
  }

  // Sets the field `key` to the string `value`, and returns whether both are valid.
  #setField(key, value) {
    const slider = [...this.#sliders, this.#shareSlider].find(({ dataset }) => dataset.key === key);
    if (slider) {
      const number = value.trim() ? Number((value * slider.dataset.scale).toPrecision(15)) : NaN;
      for (const input of slider.querySelectorAll("input")) input.value = Number.isFinite(number) ? number : "";
      return Number.isFinite(number);
    }
    if (key === "state" || key === "place") {
      const [indices, ids] = key === "state" ? [this.stateIndices, this.stateIds] : [this.placeIndices, this.geography.ids];
      const index = ids.indexOf(value);
      if (index >= 0 && !indices.includes(index)) indices.push(index);
      return index >= 0;
    }
    const options = ["policy", "paid_by", "mode", "end", "ranking"].includes(key) ? [...this.fields[key]] : [];
    const isValid = key === "formula" || options.some((option) => option.value === value);
    if (isValid) this.fields[key].value = value;
    return isValid;
  }

  // Returns the value of `slider` in the policy's units. Throws if it is not a finite number.
  #readSlider(slider) {
    const value = slider.querySelector("[type=number]").valueAsNumber;
    if (!Number.isFinite(value)) throw new Error(`“${slider.querySelector("span").textContent}” needs a number.`);
    return Number((value / slider.dataset.scale).toPrecision(15));
  }

  #toggleItem(items, item) {
    if (items.includes(item)) items.splice(items.indexOf(item), 1);
    else items.push(item);
    this.#notifyChange();
  }

  #notifyChange() {
    this.#updateForm();
    this.onChange();
  }

  #updateForm() {
    this.#updateMode();
    this.#updateVisibility();
    this.#renderSelection();
  }

  // Equalization does not support the mode "rank", which is suspended until another policy is selected.
  #updateMode() {
    if (this.#kind === "equalization" && this.#mode === "rank") {
      [this.fields.mode.value, this.#isRankingSuspended] = ["all", true];
    } else if (this.#kind !== "equalization" && this.#isRankingSuspended) {
      if (this.#mode === "all") this.fields.mode.value = "rank";
      this.#isRankingSuspended = false;
    }
  }

  // Shows only the fields and hints that apply to the selected policy and mode.
  #updateVisibility() {
    this.form.querySelectorAll(".sliders").forEach((group, index) => (group.hidden = !this.fields.policy[index].checked));
    getElement("formula-field").hidden = this.#policyOption.name !== "formula";
    getElement("payer").hidden = this.#kind !== "grant";
    getElement("by-rank").hidden = this.#kind === "equalization";
    getElement("rank").hidden = this.#mode !== "rank";
    getElement("state-field").hidden = this.#selectsPlaces;
    const hint = `Click or tap a ${this.#selectionNoun} to add it or take it away. Names can be found under the map.`;
    getElement("selection-hint").textContent = this.#mode === "map" ? hint : "";
    const placeholder = this.fields.state.options[0];
    placeholder.textContent = placeholder.dataset[this.stateIndices.length ? "some" : "none"];
  }

  // Shows the selected states or neighborhoods as removable chips and, in the mode "map", outlines them.
  #renderSelection() {
    const indices = this.#selectedIndices;
    const getName = (index) => (this.#selectsPlaces ? this.map.formatLabel(index) : this.geography.states[index]);
    const createChip = (text, onclick, ariaLabel = null) => createElement("button", text, { type: "button", onclick, ariaLabel });
    const clearSelection = () => {
      indices.splice(0);
      this.#notifyChange();
    };
    const chips = indices
      .slice(-Controls.MAX_CHIPS)
      .map((index) => createChip(`${getName(index)} ×`, () => this.#toggleItem(indices, index), `Take away ${getName(index)}`));
    if (indices.length > 1) chips.push(createChip(`Clear all ${indices.length}`, clearSelection));
    getElement("selection").replaceChildren(...chips);

    if (this.#selectsPlaces) this.map.setSelection([...indices]);
    else if (this.#mode === "map") {
      this.map.setSelection(this.map.indices.filter((index) => indices.includes(this.geography.state[index])));
    } else if (this.map.selection) this.map.setSelection(null);
  }
}
