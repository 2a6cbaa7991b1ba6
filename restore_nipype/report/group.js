// The list of scans and the review. Only the rows in view exist, so that a study's size does not matter.
const ROW_HEIGHT = 88; // as in group.css
const FEWEST_DIRECTIONS = 6;
const FILTERS = ["search", "verdict-filter", "status-filter", "decision-filter", "order"];
const FATES = {
  analysed: "It enters the study.",
  excluded: "It is excluded from the study.",
  unusable: "It is judged unusable, and stays out of the study unless you include it.",
  pending: "It is pending, and stays out of the study until the participant level has followed the review.",
  unregistered: "It could not be registered, and has no rows of regions.",
  failed: "It failed, and has no results.",
};
const byId = (id) => document.getElementById(id);
const study = JSON.parse(byId("study").textContent);
const review = new ReviewState(study.review, study.revision);
const viewKey = `restore-nipype view 1 ${location.pathname}`;
const names = new Intl.Collator(undefined, { numeric: true });
const [undos, redos] = [[], []];
let shown, current, isTyping;

const say = (text) => { byId("message").textContent = text; };
const some = (texts) => texts.slice(0, 4).join(", ") + (texts.length > 4 ? ` and ${texts.length - 4} more` : "");
const scansOf = (edits) => [...new Set(edits.map(([name]) => name))];
const statusOf = (scan) => scan.statuses[review.of(scan.name).decision];
const orderedBy = () => study.metrics.findIndex(({ name }) => name === byId("order").value);
const isRelative = (mask) => mask && !mask.startsWith("/");

function element(tag, className, ...children) {
  const made = Object.assign(document.createElement(tag), { className });
  made.append(...children);
  return made;
}

// Every change of the review goes through here. The letters of one reason are one step to undo.
function edit(edits, isLetter = false) {
  if (!catchUp()) return;
  const inverse = review.edit(edits);
  if (inverse.length && !(isLetter && isTyping)) undos.push(inverse);
  if (inverse.length) [isTyping, redos.length] = [isLetter, 0];
  say("");
  drawReview();
}

// A tab with an outdated page must write nothing over the work of a newer one.
function catchUp() {
  const isCurrent = review.refresh();
  if (!isCurrent) location.reload();
  return isCurrent;
}

function retrace(from, to, done) {
  if (!from.length || !catchUp()) return;
  const edits = from.pop();
  to.push(review.edit(edits));
  const scan = shown.find(({ name }) => name === edits[0]?.[0]);
  if (scan) goTo(shown.indexOf(scan));
  else select(current);
  say(`${done} the change to ${some(scansOf(edits))}.`);
}

const undo = () => retrace(undos, redos, "Undid");
const redo = () => retrace(redos, undos, "Made again");

function decide(decision) {
  edit([[current.name, "decision", decision]]);
  if (decision === "exclude") byId("reason").focus();
}

// What a scan would lack without these volumes. Of those that its results lack already, b is not known.
function lack({ shells }, marked) {
  const [baseline, ...weighted] = shells.map(({ volumes }) => volumes.filter((volume) => !marked.includes(volume)).length);
  if (baseline === 0) return `no volume at b=${shells[0].b}`;
  return shells.length && weighted.reduce((a, b) => a + b, 0) < FEWEST_DIRECTIONS ? "fewer than six directions" : "";
}

function toggleVolume(volume) {
  const marked = new Set(review.of(current.name).exclude_volumes);
  if (!marked.delete(volume)) {
    const lacking = lack(current, [...marked.add(volume)]);
    if (lacking) return say(`Without volume ${volume}, ${current.name} would have ${lacking}, and could not be fitted. Exclude the scan instead.`);
  }
  edit([[current.name, "exclude_volumes", [...marked].sort((a, b) => a - b)]]);
}

function picture(scan, n) {
  if (!scan.summary) return element("div", "");
  const image = Object.assign(new Image(), { src: scan.summary.pictures[n], alt: n ? "Worst volume" : "FA" });
  const size = scan.summary.sizes[n];
  [image.style.width, image.style.height] = size.map((side) => `${(100 * side) / Math.max(...size)}%`);
  if (!n) image.style.filter = `brightness(${1 / study.fa_top})`;
  return element("div", "picture", image);
}

function drawRows() {
  const first = Math.max(0, Math.floor(byId("list").scrollTop / ROW_HEIGHT) - 4);
  const count = Math.ceil(byId("list").clientHeight / ROW_HEIGHT) + 8;
  const order = orderedBy();
  byId("rows").replaceChildren(...shown.slice(first, first + count).map((scan, n) => {
    const { decision, reason, exclude_volumes: volumes, mask } = review.of(scan.name);
    const status = statusOf(scan);
    const tags = [
      [scan.rank, scan.rank === scan.verdict ? scan.line : scan.rank],
      [status, status === "unusable" ? "left out" : ["pending", "unregistered"].includes(status) && status !== scan.rank && status],
      [decision, [decision, reason].filter(Boolean).join(": ")],
      ["", volumes.length && `without ${volumes.join(", ")}`],
      ["", mask && "own mask"],
      ["", order >= 0 && `${study.metrics[order].label} ${scan.shown[order]}`],
    ].filter(([, text]) => text).map(([kind, text]) => element("span", `tag ${kind}`, text));
    const row = element("div", "row", picture(scan, 0), picture(scan, 1), element("div", "words", element("b", "name", scan.name),
      element("div", "", ...tags), element("span", "aside", scan.reasons.map(({ text }) => text).join(" "))));
    row.style.top = `${(first + n) * ROW_HEIGHT}px`;
    row.setAttribute("aria-current", scan === current);
    row.addEventListener("click", () => select(scan));
    return row;
  }));
}

function drawReview() {
  const decisions = study.scans.map((scan) => review.of(scan.name).decision);
  const state = !review.isSaved ? " Not saved." : review.isApplied ? "" : " Saved, and not yet applied.";
  byId("progress").textContent = `${decisions.filter(Boolean).length} of ${decisions.length} decided, `
    + `${decisions.filter((each) => each === "exclude").length} excluded; ${shown.length} shown.${state}`
    + (review.isKept ? "" : " This browser keeps nothing for this page: save before you reload it.");
  const displaced = scansOf(review.displaced);
  byId("displaced").hidden = !displaced.length;
  byId("displaced").firstChild.textContent = `The review that is applied now differs from what you saved here for ${some(displaced)}. The page shows the applied one.`;
  [byId("undo").disabled, byId("redo").disabled] = [!undos.length, !redos.length];
  const { decision, exclude_volumes: marked, mask } = review.of(current?.name);
  byId("status").textContent = current ? FATES[statusOf(current)] + (mask && ` Its mask is ${mask}.`) : "";
  for (const button of byId("decide").querySelectorAll("button")) button.setAttribute("aria-pressed", button.dataset.decision === decision);
  for (const button of byId("marks").querySelectorAll("button")) button.setAttribute("aria-pressed", marked.includes(+button.textContent));
  drawRows();
}

function volumeButtons({ name, summary, shells }) {
  const lost = new Map(summary?.volumes.map((volume, n) => [volume, summary.lost_percent[n]]));
  const marked = [review.of(name), entryIn(review.applied, name)].flatMap((each) => each.exclude_volumes);
  const absent = [...new Set(marked)].filter((volume) => !lost.has(volume)).sort((a, b) => a - b);
  const groups = shells.length ? shells.map(({ b, volumes }) => [`b=${b}`, volumes]) : [["", [...lost.keys()]]];
  return [...groups, ["Not in the results", absent]].filter(([, volumes]) => volumes.length).map(([title, volumes]) => element("div", "",
    element("b", "", title), ...volumes.map((volume) => {
      const button = element("button", "", volume);
      button.title = [title, lost.has(volume) && `${lost.get(volume)}% lost`].filter(Boolean).join(", ");
      button.style.setProperty("--lost", Math.min(0.8, (lost.get(volume) ?? 0) / 40));
      button.addEventListener("click", () => toggleVolume(volume));
      return button;
    })));
}

function reasonItem({ text, volumes, next_step: step }) {
  const more = [["Volumes: ", volumes && `${volumes}.`], ["Next: ", step]].filter(([, words]) => words);
  return element("li", "", text, ...more.flatMap(([title, words]) => [" ", element("b", "", title), words]));
}

function select(scan) {
  if (scan !== current) byId("detail").scrollTop = 0;
  [current, isTyping] = [scan, false];
  byId("detail").hidden = !scan;
  if (scan) {
    byId("name").textContent = scan.name;
    if (scan.link) byId("name").href = `${scan.link}#fa=${study.fa_top}`;
    else byId("name").removeAttribute("href");
    const captions = scan.summary ? [`FA, 0 to ${study.fa_top}`, `Volume ${scan.summary.worst}, the worst, as acquired`] : [];
    byId("pictures").replaceChildren(...captions.map((text, n) => element("figure", "", picture(scan, n), element("figcaption", "", text))));
    if (scan.link && !scan.summary) byId("pictures").append("Its page is missing, or another release drew it, so there are no pictures.");
    byId("reason").value = review.of(scan.name).reason;
    byId("marks").replaceChildren(...volumeButtons(scan));
    byId("marking").hidden = !byId("marks").children.length;
    byId("reasons").replaceChildren(...scan.reasons.map(reasonItem));
    byId("covariates").textContent = scan.covariates.filter(([, text]) => text).map((pair) => pair.join("=")).join(", ");
    byId("figures").replaceChildren(...(scan.link ? study.metrics : []).map(({ name, label, meaning }, n) => element("tr", "",
      Object.assign(element("td", "", label), { title: meaning }),
      element("td", `number ${scan.levels[name] ?? ""} ${scan.unusual.includes(name) ? "unusual" : ""}`, scan.shown[n]))));
  }
  drawReview();
  try {
    sessionStorage.setItem(viewKey, JSON.stringify({ name: scan?.name, filters: FILTERS.map((id) => byId(id).value) }));
  } catch { /* the view is then not kept, and the line of progress says that nothing is */ }
}

function goTo(wanted) {
  const place = Math.max(0, Math.min(shown.length - 1, wanted));
  const list = byId("list");
  list.scrollTop = Math.min(place * ROW_HEIGHT, Math.max(list.scrollTop, (place + 1) * ROW_HEIGHT - list.clientHeight));
  select(shown[place]);
}

const move = (step) => goTo(shown.indexOf(current) + step);

// A scan that is decided stays in the list until the filters are next changed, so that nothing jumps.
function filter() {
  const [search, verdict, status, decision, order] = FILTERS.map((id) => byId(id).value);
  const records = study.scans.map((scan) => {
    const judged = review.of(scan.name);
    const own = { scan: scan.name, verdict: scan.verdict, status: statusOf(scan), decision: judged.decision || "undecided", reason: judged.reason };
    const others = scan.covariates.map(([column, text]) => [Object.hasOwn(own, column) ? `participant_${column}` : column, text]);
    return { scan, own, name: scan.name, columns: [...Object.entries(own), ...others], text: scan.reasons.map(({ text }) => text).join(" ") };
  });
  const chosen = Object.entries({ verdict, status, decision }).filter(([, value]) => value);
  shown = records.filter(searchFor(search, records)).filter(({ own }) => chosen.every(([key, value]) => own[key] === value)).map(({ scan }) => scan);
  if (order === "name") shown.sort((a, b) => names.compare(a.name, b.name));
  else if (order) {
    const n = orderedBy();
    const sign = study.metrics[n].bad === "low" ? 1 : -1;
    shown.sort(({ values: { [n]: a } }, { values: { [n]: b } }) => (a === null) - (b === null) || sign * (a - b));
  }
  byId("rows").style.height = `${shown.length * ROW_HEIGHT}px`;
  goTo(0);
}

function restoreView() {
  let view;
  try {
    view = JSON.parse(sessionStorage.getItem(viewKey));
  } catch { /* as above */ }
  view?.filters.forEach((value, n) => { byId(FILTERS[n]).value = value; });
  if (byId("order").selectedIndex < 0) byId("order").value = "";
  filter();
  goTo(shown.findIndex(({ name }) => name === view?.name));
}

function save() {
  if (!catchUp()) return;
  const entries = [...review.entries].filter(([, each]) => isJudged(each)).sort(([a], [b]) => names.compare(a, b));
  const href = URL.createObjectURL(new Blob([tableText(entries)], { type: "text/tab-separated-values" }));
  Object.assign(document.createElement("a"), { href, download: "review.tsv" }).click();
  review.markSaved();
  drawReview();
  const relative = entries.filter(([, each]) => isRelative(each.mask)).map(([name]) => name);
  say("The browser was given review.tsv to save; look among its downloads, and give the newest to both levels with --review."
    + (relative.length ? ` Put it beside the table that you opened, as the masks of ${some(relative)} are found from there.` : ""));
}

// A mask's path starts at its table's folder, which a browser does not tell. The saved table may lie anywhere.
function anchorMasks(entries, fileName) {
  for (const [name, each] of entries) {
    const { mask } = entryIn(review.applied, name);
    if (isRelative(each.mask) && mask.endsWith(`/${each.mask.replace(/^(\.\/)+/, "")}`)) each.mask = mask;
  }
  const relative = [...entries.values()].filter((each) => isRelative(each.mask));
  const folder = relative.length && prompt(`${fileName} names masks from its own folder, such as ${relative[0].mask}. `
    + "Give that folder's full path, as restore-nipype will see it, so that they are found wherever you save the review.")?.trim();
  for (const each of folder && !isRelative(folder) ? relative : []) each.mask = `${folder.replace(/\/$/, "")}/${each.mask}`;
}

async function openTable() {
  const [file] = byId("file").files;
  if (!file) return;
  try {
    const { entries, unread } = parseTable(new Uint8Array(await file.arrayBuffer()));
    if (!catchUp() || !review.isSaved && !confirm("Replace the decisions that you have not saved?")) return;
    anchorMasks(entries, file.name);
    edit(review.editsTo(entries));
    review.markSaved();
    const known = new Set(study.scans.map((scan) => scan.name));
    const notes = [
      ["Not on this page, but kept", [...entries.keys()].filter((name) => !known.has(name))],
      ["Left with too few volumes to fit", study.scans.filter((scan) => lack(scan, review.of(scan.name).exclude_volumes)).map(({ name }) => name)],
      ["These columns are not read, and will not be saved", unread],
    ].filter(([, found]) => found.length).map(([words, found]) => ` ${words}: ${some(found)}.`);
    filter();
    say(`Opened ${file.name}.${notes.join("")}`);
  } catch (error) {
    say(`${file.name} was not opened: ${error.message}`);
  } finally {
    byId("file").value = "";
  }
}

// Keys act on a scan only while its row or its name can be seen. Elsewhere the arrows scroll the page.
function isInSight() {
  const list = byId("list").getBoundingClientRect();
  const shows = (box, top = 0, bottom = innerHeight) => box && box.top + box.height / 2 > top && box.top + box.height / 2 < bottom;
  const row = document.querySelector('.row[aria-current="true"]')?.getBoundingClientRect();
  return current && (shows(byId("name").getBoundingClientRect()) || (shows(row) && shows(row, list.top, list.bottom)));
}

const KEYS = {
  ArrowDown: () => move(1),
  ArrowUp: () => move(-1),
  j: () => move(1),
  k: () => move(-1),
  i: () => decide("include"),
  x: () => decide("exclude"),
  u: () => decide(""),
  r: () => byId("reason").focus(),
  w: () => current.summary && toggleVolume(current.summary.worst),
  z: undo,
  Z: redo,
  o: () => byId("name").click(),
};

function actionFor({ key, target, isComposing, ctrlKey, metaKey, altKey }) {
  const toList = () => byId("list").focus({ preventScroll: true });
  if (isComposing || altKey) return null;
  if (target === byId("reason") && ["ArrowDown", "ArrowUp"].includes(key)) return () => { toList(); KEYS[key](); };
  if (target === byId("reason") && key === "z" && (ctrlKey || metaKey) && !target.value) return () => { toList(); undo(); };
  if (target.matches("input, select")) return ["Enter", "Escape"].includes(key) && toList;
  if ((ctrlKey || metaKey) && key.toLowerCase() !== "z") return null;
  if (key === "/") return () => byId("search").focus();
  if (!isInSight()) return null;
  // Someone has begun a reason, whose next letters must not be taken for shortcuts.
  if (!KEYS[key] && /^\p{L}$/u.test(key) && review.of(current.name).decision) byId("reason").focus();
  return KEYS[key];
}

document.addEventListener("keydown", (event) => {
  const action = actionFor(event);
  if (!action) return;
  event.preventDefault();
  action();
});
for (const id of FILTERS) byId(id).addEventListener(id === "search" ? "input" : "change", filter);
for (const button of byId("decide").querySelectorAll("button")) button.addEventListener("click", () => decide(button.dataset.decision));
byId("reason").addEventListener("input", () => edit([[current.name, "reason", byId("reason").value.trim()]], true));
byId("reason").addEventListener("blur", () => { isTyping = false; });
byId("list").addEventListener("scroll", drawRows);
byId("undo").addEventListener("click", undo);
byId("redo").addEventListener("click", redo);
byId("save").addEventListener("click", save);
byId("open").addEventListener("click", () => byId("file").click());
byId("file").addEventListener("change", openTable);
byId("take-back").addEventListener("click", () => { edit(review.displaced); select(current); });
byId("dismiss").addEventListener("click", () => { if (catchUp()) review.forgetDisplaced(); drawReview(); });
addEventListener("resize", drawRows);
for (const kind of ["storage", "pageshow"]) addEventListener(kind, () => catchUp() && select(current)); // another tab, or Back
addEventListener("beforeunload", (event) => { if (!review.isKept && !review.isSaved) event.preventDefault(); });

restoreView();
