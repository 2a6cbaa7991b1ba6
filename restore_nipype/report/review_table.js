// The review table as text. It must read and write what io/reading/review.py reads.
const COLUMNS = ["scan", "decision", "reason", "exclude_volumes", "mask"];
const UNJUDGED = { decision: "", reason: "", exclude_volumes: [], mask: "" };
const FORMULA = /^'*\s*(?![+-](\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$)[=+@-]/;
const MOST_VOLUMES = 10000;

function tableText(entries) {
  const cell = (text) => {
    const safe = FORMULA.test(text) ? `'${text}` : text;
    return /["\t\n\r]/.test(safe) ? `"${safe.replaceAll('"', '""')}"` : safe;
  };
  // No ranges, which a spreadsheet would take for dates.
  const rows = entries.map(([name, each]) => [name, each.decision, each.reason, each.exclude_volumes.join(", "), each.mask]);
  return [COLUMNS, ...rows].map((row) => `${row.map(cell).join("\t")}\n`).join("");
}

function decode(bytes) {
  const wide = { "255,254": "utf-16le", "254,255": "utf-16be" }[bytes.slice(0, 2).join()];
  try {
    return new TextDecoder(wide ?? "utf-8", { fatal: true }).decode(bytes);
  } catch {
    throw Error('it is not Unicode. Save it as UTF-8 text; in a spreadsheet, that is "CSV UTF-8".');
  }
}

function splitCells(text, delimiter) {
  const pattern = new RegExp(`(?: *"((?:[^"]|"")*)" *|([^${delimiter}\\n]*))([${delimiter}\\n])`, "gy");
  const rows = [[]];
  for (const [, quoted, plain, end] of `${text}\n`.matchAll(pattern)) {
    const cell = (quoted?.replaceAll('""', '"') ?? plain).trim();
    rows.at(-1).push(/^n\/a$/i.test(cell) ? "" : cell[0] === "'" && FORMULA.test(cell) ? cell.slice(1) : cell);
    if (end === "\n") rows.push([]);
  }
  return rows.filter((row) => row.some(Boolean));
}

function parseVolumes(text) {
  const volumes = new Set();
  for (const part of text.replace(/\s*[-\u2010-\u2015\u2212]\s*/g, "-").split(/[,;\s]+/).filter(Boolean)) {
    const [, first, last = first] = part.match(/^(\d+)(?:-(\d+))?$/) ?? [];
    if (!(+first <= +last && +last < MOST_VOLUMES)) throw Error(`exclude_volumes cannot be "${text}". Write numbers from 0, such as 3, 7-9.`);
    for (let volume = +first; volume <= +last; volume++) volumes.add(volume);
  }
  return [...volumes].sort((a, b) => a - b);
}

// The letters that two words share, counted as Python's difflib does: their longest run, and so on to each side.
function lettersShared(a, b) {
  for (let size = Math.min(a.length, b.length); size > 0; size--) {
    for (let i = 0; i + size <= a.length; i++) {
      const j = b.indexOf(a.slice(i, i + size));
      if (j >= 0) return size + lettersShared(a.slice(0, i), b.slice(0, j)) + lettersShared(a.slice(i + size), b.slice(j + size));
    }
  }
  return 0;
}

function checkHeadings(header, rows) {
  for (const key of header.filter(Boolean)) {
    if (header.indexOf(key) !== header.lastIndexOf(key)) throw Error(`two columns are called ${key}. Keep one.`);
    const meant = COLUMNS.find((ours) => !header.includes(ours) && 2 * lettersShared(ours, key) / (ours.length + key.length) >= 0.65);
    if (meant && rows.length && !COLUMNS.includes(key)) throw Error(`is the column ${key} meant to be ${meant}? Call it that, or otherwise.`);
  }
  const filled = rows.map((row) => header.filter((key, n) => row[n] && key !== "scan"));
  if (!header.includes("decision") && filled.some((keys) => keys.length && !keys.includes("exclude_volumes") && !keys.includes("mask"))) {
    throw Error("it has no column decision, so it would exclude no scan. Add that column, with include, exclude or nothing.");
  }
}

function parseTable(bytes) {
  const key = (heading) => heading.replaceAll('"', "").trim().toLowerCase().replace(/[\s_-]+/g, "_");
  const lines = decode(bytes).split(/\r\n|\r|\n/);
  const delimiterOf = (line) => [..."\t;,|"].find((each) => line.split(each).map(key).includes("scan"));
  const start = lines.findIndex(delimiterOf);
  if (start < 0) throw Error("no line names a column scan. Give a review table, as CSV or tab-separated text.");
  const [headings, ...rows] = splitCells(lines.slice(start).join("\n"), delimiterOf(lines[start]));
  const header = headings.map(key);
  checkHeadings(header, rows);
  const entries = new Map();
  for (const row of rows) {
    const [name, decided, reason, volumes, mask] = COLUMNS.map((column) => row[header.indexOf(column)] ?? "");
    const decision = decided.toLowerCase();
    if (!name) throw Error("a row names no scan. Fill in its name, or remove it.");
    if (entries.has(name)) throw Error(`${name} has two rows. Make one of them.`);
    if (row.some((cell, n) => cell && !header[n])) throw Error(`a cell of ${name} stands under no heading.`);
    if (!["include", "exclude", ""].includes(decision)) throw Error(`the decision cannot be "${decided}". Write include, exclude or nothing.`);
    entries.set(name, { decision, reason, exclude_volumes: parseVolumes(volumes), mask: mask.replaceAll("\\", "/") });
  }
  return { entries, unread: header.filter((column) => column && !COLUMNS.includes(column)) };
}
