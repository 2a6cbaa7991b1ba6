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

function parseTable(bytes) {
  const key = (heading) => heading.replaceAll('"', "").trim().toLowerCase().replace(/[\s_-]+/g, "_");
  const lines = decode(bytes).split(/\r\n|\r|\n/);
  const delimiterOf = (line) => [..."\t;,|"].find((each) => line.split(each).map(key).includes("scan"));
  const start = lines.findIndex(delimiterOf);
  if (start < 0) throw Error("no line names a column scan. Give a review table, as CSV or tab-separated text.");
  const [headings, ...rows] = splitCells(lines.slice(start).join("\n"), delimiterOf(lines[start]));
  const header = headings.map(key);
  const entries = new Map();
  for (const row of rows) {
    const [name, decided, reason, volumes, mask] = COLUMNS.map((column) => row[header.indexOf(column)] ?? "");
    const decision = decided.toLowerCase();
    if (!name) throw Error("a row names no scan. Fill in its name, or remove it.");
    if (entries.has(name)) throw Error(`${name} has two rows. Make one of them.`);
    if (row.some((cell, n) => cell && !header[n])) throw Error(`a cell of ${name} stands under no heading.`);
    if (!["include", "exclude", ""].includes(decision)) throw Error(`the decision cannot be "${decided}". Write include, exclude or nothing.`);
    entries.set(name, { decision, reason, exclude_volumes: parseVolumes(volumes), mask });
  }
  const isBlank = (each) => !(each.reason || each.exclude_volumes.length || each.mask);
  if (rows.length && !header.includes("decision") && [...entries.values()].every(isBlank)) {
    throw Error("it has no column decision, and no reason, exclude_volumes or mask. Give those columns these names.");
  }
  return { entries, unread: header.filter((column) => column && !COLUMNS.includes(column)) };
}
