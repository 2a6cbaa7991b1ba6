// The search: column=value is exact, and so is a whole part of a scan's name. Any other word may lie anywhere.
const plainTexts = new Map(); // each letter that is typed asks for the whole study's again
function plain(text) {
  if (!plainTexts.has(text)) plainTexts.set(text, text.toLowerCase().replace(/\s+/g, " ").replace(/ ?= ?/g, "=").trim());
  return plainTexts.get(text);
}

const longest = (texts) => texts.sort((a, b) => b.length - a.length)[0];

// Each record has its name, its [column, value] pairs and its free text. Returns a test of one record.
function searchFor(query, records) {
  const values = new Map();
  for (const [column, value] of records.flatMap((record) => record.columns)) {
    values.set(plain(column), (values.get(plain(column)) ?? new Set()).add(plain(value)));
  }
  const partsOf = (record) => [plain(record.name), ...plain(record.name).split("_")];
  const parts = new Set(records.flatMap(partsOf));
  const [wanted, words] = [new Map(), []];
  for (let rest = plain(query); rest;) {
    const column = longest([...values.keys()].filter((each) => rest.startsWith(`${each}=`)));
    if (column) rest = rest.slice(column.length + 1);
    // A value may hold spaces, so the longest that the column has is meant.
    const known = column && longest([...values.get(column)].filter((each) => each && `${rest} `.startsWith(`${each} `)));
    const [taken, quoted] = known ? [known] : rest.match(/^"([^"]*)"?|^\S*/);
    if (column) wanted.set(column, [...wanted.get(column) ?? [], quoted ?? taken]);
    else words.push(quoted ?? taken);
    rest = rest.slice(taken.length).trim();
  }
  return (record) => {
    const valuesIn = (column) => record.columns.filter(([each]) => plain(each) === column).map(([, value]) => plain(value));
    const text = words.length && plain([record.name, record.text, ...record.columns.map(([, value]) => value)].join(" "));
    return [...wanted].every(([column, any]) => any.some((value) => valuesIn(column).includes(value) || !(value || valuesIn(column).length)))
      && words.every((word) => (parts.has(word) ? partsOf(record).includes(word) : text.includes(word)));
  };
}
