// The review as the page has it: the one that the study holds, under what was saved from here, under what was not.
// A layer is a list of [scan, field, value], so a change to one field never brings back another.
const FIELDS = COLUMNS.slice(1);
const same = (a, b) => String(a) === String(b);

// A short stand-in for a review's content, by which a table that was saved here is known again.
function fingerprint(entries) {
  const text = tableText([...entries].filter(([, each]) => isJudged(each)).sort(([a], [b]) => (a < b ? -1 : 1)));
  return [...text].reduce((hash, letter) => (Math.imul(hash, 31) + letter.codePointAt(0)) | 0, 0);
}

const isJudged = (entry) => FIELDS.some((field) => !same(entry[field], UNJUDGED[field]));
const entryIn = (entries, name) => entries.get(name) ?? UNJUDGED;
const differing = (layer, entries) => layer.filter(([name, field, value]) => !same(entryIn(entries, name)[field], value));
const placeOf = ([name, field]) => `${field} ${name}`;
const stacked = (...layers) => [...new Map(layers.flat().map((edit) => [placeOf(edit), edit])).values()];

function without(layer, later) {
  const places = new Set(later.map(placeOf));
  return layer.filter((edit) => !places.has(placeOf(edit)));
}

function overlaid(entries, layer) {
  const result = new Map(entries);
  for (const [name, field, value] of layer) result.set(name, { ...entryIn(result, name), [field]: value });
  return result;
}

class ReviewState {
  #key = `restore-nipype review 2 ${location.pathname}`;
  #firstKey = `restore-nipype review 1 ${location.pathname}`;

  // The revision counts the reviews that the study has had, and so tells one that came back from one that stayed.
  constructor(applied, revision) {
    this.applied = new Map(Object.entries(applied));
    this.basis = { revision, fingerprint: fingerprint(this.applied) };
    this.isKept = true;
    this.kept = this.#read(this.#key) ?? this.#fromFirstFormat();
    if (!this.#hasBasis(this.kept)) this.#follow();
    this.#keep();
  }

  of(name) { return entryIn(this.entries, name); }
  get isSaved() { return !this.kept.unsaved.length; }
  get isApplied() { return !differing(stacked(this.kept.saved, this.kept.unsaved), this.applied).length; }
  get displaced() { return this.kept.displaced; }

  // Take in what another tab did. False if that tab has a newer page than this one.
  refresh() {
    const kept = this.isKept && this.#read(this.#key);
    if (kept && !this.#hasBasis(kept)) return false;
    this.kept = kept || this.kept;
    this.#derive();
    return true;
  }

  // Returns the edits that undo these.
  edit(edits) {
    const inverse = differing(edits, this.entries).map(([name, field]) => [name, field, this.of(name)[field]]);
    this.kept.unsaved = differing(stacked(this.kept.unsaved, edits), overlaid(this.applied, this.kept.saved));
    this.kept.displaced = without(this.kept.displaced, edits);
    this.#keep();
    return inverse;
  }

  editsTo(entries) {
    const names = [...new Set([...this.entries.keys(), ...entries.keys()])];
    return names.flatMap((name) => FIELDS.map((field) => [name, field, entryIn(entries, name)[field]]));
  }

  markSaved() {
    const { saved, unsaved, saves } = this.kept;
    Object.assign(this.kept, { saved: stacked(saved, unsaved), unsaved: [], saves: [...saves, fingerprint(this.entries)] });
    this.#keep();
  }

  forgetDisplaced() {
    this.kept.displaced = [];
    this.#keep();
  }

  // Another review has been applied. Unsaved work stands. So does what was saved after the table that is applied,
  // unless more reviews were applied than had been saved by then: that is a step back. Other saved work gives way,
  // and is offered back.
  #follow() {
    const { basis, saved, unsaved, saves, displaced } = this.kept;
    const nth = saves.lastIndexOf(this.basis.fingerprint) + 1;
    const isAhead = nth > 0 && nth < saves.length && nth >= this.basis.revision - basis.revision;
    this.kept = {
      basis: this.basis,
      saved: isAhead ? saved : [],
      unsaved: differing(unsaved, overlaid(this.applied, isAhead ? saved : [])),
      saves: isAhead ? saves.slice(nth) : [],
      displaced: differing(without(stacked(displaced, isAhead ? [] : saved), unsaved), this.applied),
    };
  }

  #hasBasis(kept) { return same(Object.values(kept.basis), Object.values(this.basis)); }

  // The first format could not tell whether a saved edit had been applied and withdrawn since.
  #fromFirstFormat() {
    const { edits = [], isSaved } = this.#read(this.#firstKey) ?? {};
    const layer = edits.flatMap(([name, was, now]) => FIELDS.filter((field) => !same(was[field], now[field])).map((field) => [name, field, now[field]]));
    const kept = { basis: this.basis, saved: [], unsaved: [], saves: [], displaced: [] };
    return { ...kept, [isSaved ? "displaced" : "unsaved"]: differing(layer, this.applied) };
  }

  #derive() { this.entries = overlaid(this.applied, stacked(this.kept.saved, this.kept.unsaved)); }

  #read(key) {
    try {
      return JSON.parse(localStorage.getItem(key));
    } catch {
      return null;
    }
  }

  #keep() {
    this.#derive();
    try {
      localStorage.setItem(this.#key, JSON.stringify(this.kept));
      localStorage.removeItem(this.#firstKey);
      this.isKept = true;
    } catch {
      this.isKept = false;
    }
  }
}
