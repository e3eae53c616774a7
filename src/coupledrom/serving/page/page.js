// The page of `coupledrom serve`. The setting is the query of its URL. Users' text goes in only as text nodes.

const OUTSIDE = "outside the range that the stand-in was made for, or where the simulation fails. Do not rely on";
const byId = (id) => document.getElementById(id);
const query = new URLSearchParams(location.search);
let pinned = query.has("pinned") ? new URLSearchParams(query.get("pinned")) : null;
let controls = [], shown = null, isAsking = false, isBehind = false, saving;
const showers = [], previews = new Map();

function element(tag, attributes = {}, ...children) {
  const isDrawn = ["svg", "path", "line", "text"].includes(tag);
  const made = isDrawn ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (name === "style") Object.assign(made.style, value);
    else made.setAttribute(name, value);
  }
  made.append(...children.filter((child) => child || child === 0));
  return made;
}

// `value` with at least `digits` digits, and as many more as it takes to show a difference of `finest`.
function number(value, finest = Infinity, digits = 3) {
  if (value === null || !Number.isFinite(value)) return "no result";
  const needed = Math.ceil(Math.log10(Math.abs(value) / finest)) + 1;
  const rounded = Number(value.toPrecision(Math.min(12, Math.max(digits, Number.isFinite(needed) ? needed : 0))));
  const size = Math.abs(rounded);
  return (size && (size < 1e-4 || size >= 1e7) ? rounded.toExponential() : String(rounded)).replace(/^-/, "−");
}

const unit = (text) => text && element("span", { class: "unit" }, ` ${text}`);
const ends = (low, high, ...middle) => element("div", { class: "ends" }, element("span", {}, low), ...middle, element("span", {}, high));
const range = ([low, high]) => [low, high].map((end) => number(Math.abs(end) < 1e-9 * (high - low) ? 0 : end, (high - low) / 10));

function numbers(panel) {
  return panel.rows.map((row) => {
    const [low, high] = row.span, share = (value) => (high > low ? (100 * (value - low)) / (high - low) : 50);
    const mark = (kind, value, to) => element("i", { class: kind, style: { left: `${share(value)}%`, width: to === undefined ? "" : `${share(to) - share(value)}%` } });
    const finest = row.bars ? (row.bars[1] - row.bars[0]) / 2 || Infinity : (high - low) / 100;
    const change = row.value - row.pinned;
    return element("div", {},
      element("h2", {}, row.name),
      element("div", {}, element("span", { class: "value" }, number(row.value, finest)), unit(row.unit)),
      element("div", { class: "track", "aria-hidden": true }, row.bars && mark("band", ...row.bars), row.pinned !== null && mark("pinned", row.pinned), mark("", row.value)),
      row.bars && element("div", { class: "small" }, `likely ${number(row.bars[0], finest)} to ${number(row.bars[1], finest)}`),
      row.pinned !== null && element("div", { class: "small was" }, `${change < 0 ? "" : "+"}${number(change)} from the pinned ${number(row.pinned, finest)}`));
  });
}

// Round values between `low` and `high`, about `count` of them.
function ticks(low, high, count) {
  const rough = (high - low) / count, power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough), first = Math.ceil(low / step);
  const length = Math.min(20, Math.floor(high / step) - first + 1) || 0;
  return Array.from({ length }, (_, index) => [(first + index) * step, number((first + index) * step, step, 1)]);
}

function curves(panel, width, height) {
  const widened = (low, high) => (high > low ? [low, high] : [low - (Math.abs(low) || 1), high + (Math.abs(low) || 1)]);
  const places = [panel.values, panel.pinned].flatMap((curve) => (curve ? [curve.x[0], curve.x.at(-1)] : []));
  const [x0, x1] = widened(Math.min(...places), Math.max(...places)), [low, high] = widened(...panel.span);
  const y0 = low - 0.04 * (high - low), y1 = high + 0.04 * (high - low);
  const rows = ticks(y0, y1, Math.max(5, height / 40)), left = 10 + 7 * Math.max(1, ...rows.map(([, text]) => text.length)), bottom = height - 36;
  const x = (value) => left + ((value - x0) / (x1 - x0)) * (width - left - 14);
  const y = (value) => bottom - ((value - y0) / (y1 - y0)) * (bottom - 8);
  const points = (xs, ys) => xs.flatMap((at, index) => (ys[index] === null ? [] : [`${x(at).toFixed(1)} ${y(ys[index]).toFixed(1)}`]));
  const path = (kind, list) => list.length > 0 && element("path", { class: kind, d: `M${list.join("L")}` });
  const finite = panel.values.y.filter((value) => value !== null);
  const label = `${panel.title} against ${panel.label}, from ${range([Math.min(...finite), Math.max(...finite)]).join(" to ")}`;
  return [element("svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": label },
    ...rows.flatMap(([at, text]) => [element("line", { x1: left, x2: width - 14, y1: y(at), y2: y(at) }), element("text", { x: left - 6, y: y(at) + 4, "text-anchor": "end" }, text)]),
    ...ticks(x0, x1, width / 80).map(([at, text]) => element("text", { x: x(at), y: bottom + 16, "text-anchor": "middle" }, text)),
    element("text", { x: (left + width) / 2, y: height - 4, "text-anchor": "middle" }, panel.label),
    panel.bars && path("band", [...points(panel.bars.x, panel.bars.y[0]), ...points(panel.bars.x, panel.bars.y[1]).reverse()]),
    panel.pinned && path("pinned", points(panel.pinned.x, panel.pinned.y)),
    path("values", points(panel.values.x, panel.values.y))),
    (panel.bars || panel.pinned) && element("p", { class: "small" }, panel.bars && "The band is the error bar. ", panel.pinned && element("span", { class: "was" }, "The dashed line is the pinned setting."))];
}

function fields(panel) {
  const sides = ["Across", "up"].map((word, axis) => `${word}: ${panel.labels[axis] || "index"} from ${range(panel.box.map((corner) => corner[axis])).join(" to ")}`);
  const figures = panel.pictures.map((picture) => element("figure", {},
    picture.caption && element("figcaption", {}, picture.caption),
    element("img", { src: picture.url, decoding: "sync", width: panel.size[0], height: panel.size[1], alt: `${panel.title} ${picture.caption}, from ${range(picture.extremes).join(" to ")}` }),
    element("div", { class: "scale", style: { background: `linear-gradient(to right, ${picture.colours})` } }),
    ends(...range(picture.span))));
  const [{ caption, extremes }] = panel.pictures;
  return [element("div", { class: "pictures" }, ...figures), caption && element("p", { class: "small" }, `The values go from ${range(extremes).join(" to ")}. ${sides.join("; ")}.`)];
}

// Cards are laid out first, since a curve is drawn for the width that it gets.
function draw(parent, panels, height) {
  const cards = panels.map((panel) => element("section", { class: `card ${panel.kind}` }));
  if (parent.children.length !== cards.length) parent.replaceChildren(...cards);
  const widths = [...parent.children].map((card) => card.clientWidth - 2 * parseFloat(getComputedStyle(card).paddingLeft));
  panels.forEach((panel, index) => {
    const title = panel.title && element("h2", {}, element("span", { class: panels.length > 1 ? "" : "alone" }, panel.title), unit(panel.unit));
    const parts = { numbers, curves, fields }[panel.kind](panel, widths[index], Math.min(height, 60 + 0.45 * widths[index]));
    parent.children[index].replaceChildren(...[title, ...parts, panel.note && element("p", { class: "small" }, panel.note)].filter(Boolean));
  });
}

function show() {
  draw(byId("outputs"), shown.outputs, 300);
  for (const [title, parent] of previews) draw(parent, shown.inputs[title], 140);
}

function warn(text, isStale = false) {
  if (byId("warning").textContent !== text) byId("warning").textContent = text;
  byId("warning").hidden = !text;
  byId("outputs").classList.toggle("stale", isStale);
}

async function ask(path) {
  const response = await fetch(path).catch(() => { throw new Error("The server does not answer. Has it been stopped?"); });
  const answer = await response.json();
  if (!response.ok) throw new Error(answer.error.message);
  return answer;
}

// One request is out at a time, and the next is for whatever the setting is by then.
async function update() {
  if (pinned) query.set("pinned", pinned);
  else query.delete("pinned");
  showers.forEach((shower) => shower());
  byId("download").href = `setting.csv?${query}`;
  byId("unpin").hidden = !pinned;
  byId("said").textContent = "";
  // Browsers limit how often the address may change.
  clearTimeout(saving);
  saving = setTimeout(() => history.replaceState(null, "", `?${query}`), 200);
  if ((isBehind = isAsking)) return;
  isAsking = true;
  try {
    shown = await ask(`view?${query}`);
    show();
    const [here, there] = shown.outside;
    warn(here ? `These inputs are ${OUTSIDE} the results.` : there ? `The pinned inputs are ${OUTSIDE} the comparison.` : "");
  } catch (error) {
    warn(error.message, true);
  }
  isAsking = false;
  if (isBehind) update();
  else byId("outputs").dispatchEvent(new Event("drawn"));
}

function control(own, index) {
  const id = `control-${index}`, valueIn = (setting) => setting.get(own.key) ?? String(own.start);
  const label = element("label", { for: id }, own.name, unit(own.unit)), was = element("span", { class: "was" });
  const set = (value) => { query.set(own.key, value); update(); };
  const showPinned = (text) => { was.textContent = pinned && valueIn(pinned) !== valueIn(query) ? `pinned: ${text(valueIn(pinned))}` : ""; };
  if (own.kind === "draw") {
    const button = element("button", { id, type: "button" }, "New draw"), now = element("span");
    const text = (value) => (Number(value) ? `draw ${value} of ${own.high}` : "the average");
    button.addEventListener("click", () => set(((Number(valueIn(query)) || 0) % own.high) + 1));
    showers.push(() => { now.textContent = text(valueIn(query)); showPinned(text); });
    return element("div", { class: "control" }, now, button, ends("", "", was));
  }
  const limits = { min: own.low, max: own.high, step: own.step };
  const inputs = own.kind === "menu"
    ? [element("select", { id }, ...own.labels.map((text) => element("option", { value: text }, text)))]
    : [element("input", { type: "number", step: own.step, "aria-label": `${own.name}, as a number` }), element("input", { id, type: "range", ...limits })];
  for (const input of inputs) {
    input.disabled = input.type === "range" && own.low === own.high;
    input.addEventListener("input", () => set(input.value));
  }
  showers.push(() => {
    // What is being typed must stay as it is.
    for (const input of inputs) if (input.value !== valueIn(query)) input.value = valueIn(query);
    showPinned(String);
  });
  const shownEnds = own.kind === "menu" ? ["", ""] : [own.low, own.high].map((end) => number(end, own.step));
  return element("div", { class: "control" }, label, ...inputs, ends(...shownEnds, was));
}

async function start() {
  const about = await ask("controls"), groups = new Map();
  controls = about.controls;
  document.title = byId("title").textContent = `What if: ${about.title}`;
  [byId("error").textContent, byId("source").textContent] = about.error;
  byId("bars").textContent = about.coverage
    ? `The error bars come from runs that the stand-in did not learn from. Each should hold the simulation's value about ${100 * about.coverage} times in 100.`
    : "It has too few test runs for error bars.";
  controls.forEach((own, index) => {
    if (own.group !== null && !groups.has(own.group)) {
      previews.set(own.group, element("div"));
      groups.set(own.group, element("fieldset", {}, element("legend", {}, own.group), previews.get(own.group)));
      byId("controls").append(groups.get(own.group));
    }
    const parent = groups.get(own.group) ?? byId("controls");
    parent.append(control(own, index));
    if (own.kind === "draw" && controls[index + 1]?.group === own.group) parent.append(element("p", { class: "small" }, "Add the patterns that matter most:"));
  });
  const onClick = (id, action) => byId(id).addEventListener("click", action);
  onClick("pin", () => { pinned = new URLSearchParams(query); pinned.delete("pinned"); update(); });
  onClick("unpin", () => { pinned = null; byId("pin").focus(); update(); });
  onClick("reset", () => {
    // A link for another surrogate may have pinned what this one cannot show.
    if (byId("outputs").classList.contains("stale") && !shown) pinned = null;
    [...query.keys()].forEach((key) => query.delete(key));
    update();
  });
  onClick("share", async () => {
    history.replaceState(null, "", `?${query}`);
    const isCopied = await navigator.clipboard?.writeText(location.href).then(() => true, () => false);
    byId("said").textContent = isCopied ? "The link to this setting has been copied." : "Copy the link from the address bar. It holds this setting.";
  });
  byId("controls").addEventListener("submit", (event) => event.preventDefault());
  addEventListener("resize", () => shown && show());
  await update();
}

start().catch((error) => warn(error.message));
