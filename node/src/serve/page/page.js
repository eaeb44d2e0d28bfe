// Everything shown comes from users, so it enters the page as text and never as markup.

const POLL_MS = 1000;
const MOST_SHOWN_CHARACTERS = 100_000;
const MAP_ROW_HEIGHT = 22;
const MAP_LABEL_WIDTH = 64;

const byId = (id) => document.getElementById(id);
const shown = new Map();
let token = "";
let store = "";

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

const row = (...cells) => element("tr", {}, ...cells.map((cell) => element("td", {}, cell)));
const marked = (className, text) => element("span", { className }, text);

// Redraws only on a change, which keeps selections, focus and open menus.
function fill(id, data, draw) {
  const text = JSON.stringify(data);
  if (shown.get(id) !== text) byId(id).replaceChildren(...data.map(draw));
  shown.set(id, text);
}

async function call(path, options = {}) {
  const response = await fetch(path, { ...options, headers: token ? { authorization: `Bearer ${token}` } : {} });
  const body = await response.json();
  if (!response.ok) throw Object.assign(new Error(body.message), { status: response.status });
  return { body, headers: response.headers };
}

function size(bytes) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(bytes, 1)) / 10));
  return `${(bytes / 1024 ** power).toFixed(power ? 1 : 0)} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

function progress(state) {
  if (!state) return marked("quiet", "–");
  if (state === "staged") return marked("good", "verified");
  const { doneBytes, totalBytes, trouble } = state.fetching;
  if (trouble) return marked("bad", `${trouble.reason}: ${trouble.message}`);
  const share = totalBytes ? doneBytes / totalBytes : 0;
  return element("span", {}, element("progress", { value: share }), `${Math.floor(100 * share)}%`);
}

function drawMap({ placement, version }, nodes) {
  const canvas = byId("map");
  const [width, height] = [canvas.clientWidth, nodes.length * MAP_ROW_HEIGHT];
  Object.assign(canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio });
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.font = "13px system-ui, sans-serif";
  pen.fillStyle = getComputedStyle(document.body).color;
  nodes.forEach((_, node) => pen.fillText(`node ${node}`, 0, node * MAP_ROW_HEIGHT + 14));
  pen.fillStyle = getComputedStyle(canvas).color;
  const step = (width - MAP_LABEL_WIDTH) / placement.length;
  placement.forEach((holders, partition) => {
    for (const node of holders) {
      pen.fillRect(MAP_LABEL_WIDTH + partition * step, node * MAP_ROW_HEIGHT, step > 6 ? step - 2 : step, MAP_ROW_HEIGHT - 3);
    }
  });
  const caption = `Version ${version}: each of ${placement.length} partitions is a column, filled where a node holds it.`;
  byId("map-caption").textContent = canvas.ariaLabel = caption;
}

function role({ role, channels, moving }) {
  const words = [role !== "channel" && role, ...channels.map((name) => `on channel ${name}`), moving && "rebalancing"];
  return words.filter(Boolean).join(", ");
}

function showStore(state) {
  const { epoch, maps, nodes, history } = state;
  const hasTables = maps.some((map) => map.table);
  byId("table-choice").hidden = byId("table-column").hidden = !hasTables;
  fill("table", maps.map((map) => map.table), (value) => element("option", { value }, value || "(no name)"));
  const table = byId("table").value;
  const versions = state.versions.filter((version) => version.table === table);
  byId("title").textContent = `${store}, epoch ${epoch}`;
  fill("versions", state.versions.map(({ progress, ...version }) => version), (version) => row(
    version.number,
    ...(hasTables ? [version.table] : []),
    marked({ serving: "good", refused: "bad" }[version.role] ?? "", role(version)),
    version.records.toLocaleString("en"),
    size(version.bytes),
    version.replicas,
    element("code", { title: version.digest }, version.digest.slice(7, 19)),
    version.url,
  ));
  fill("comparisons", state.versions.filter((version) => version.comparison && version.role !== "retained")
    .map(({ number, table, comparison }) => `Version ${number}${table && `, table ${table}`}: ${comparison}.`), (text) => element("p", { className: "quiet" }, text));
  const columns = ["Node", "Epoch", ...versions.map((version) => `Version ${version.number}`)];
  fill("node-columns", columns, (name) => element("th", {}, name));
  const lines = nodes.map((node, at) => ({ ...node, shares: versions.map((version) => version.progress[at]) }));
  fill("nodes", lines, ({ zone, epoch, shares }, node) => row(
    zone ? `${node} (${zone})` : node,
    epoch ?? marked("bad", "no answer"),
    ...shares.map(progress),
  ));
  fill("pin", ["", ...new Set(versions.map((version) => version.number))], (value) =>
    element("option", { value }, value ? `version ${value}` : "serving"));
  fill("history", history, (entry) => row(
    entry.epoch,
    entry.version,
    entry.change + (entry.channel ? ` (channel ${entry.channel})` : ""),
    new Date(entry.atMs).toLocaleString(),
  ));
  drawMap(maps.find((map) => map.table === table), nodes);
}

function notify(text) {
  Object.assign(byId("notice"), { textContent: text, hidden: !text });
}

async function refresh() {
  try {
    const { node, stores } = (await call("page/stores")).body;
    const asked = location.hash.slice(1);
    const chosen = (store = stores.includes(asked) ? asked : stores[0]);
    byId("node").textContent = `as node ${node} sees it`;
    byId("sign-in").hidden = true;
    fill("stores", stores.map((name) => [name, name === store]), ([name, isChosen]) =>
      element("a", { href: `#${name}`, ariaCurrent: isChosen ? "page" : null }, name));
    const state = chosen && (await call(`page/stores/${encodeURIComponent(chosen)}`)).body;
    if (chosen !== store) return;
    byId("store").hidden = !state?.maps.length;
    notify(state?.maps.length ? "" : "No stores yet. Apply a StoreVersion, and it appears here.");
    if (state?.maps.length) showStore(state);
  } catch (error) {
    byId("sign-in").hidden = error.status !== 401;
    notify(error.status ? error.message : "The node does not answer. Trying again…");
  }
}

async function lookUp() {
  const version = byId("pin").value;
  const table = byId("table").value && `/tables/${encodeURIComponent(byId("table").value)}`;
  const path = `v1/stores/${encodeURIComponent(store)}${table}/batch${version ? `?version=${version}` : ""}`;
  byId("value").hidden = true;
  try {
    const { body, headers } = await call(path, { method: "POST", body: JSON.stringify({ keys: [byId("key").value] }) });
    const { value, value_base64: binary } = body.records[0];
    const text = value ?? binary;
    const where = `version ${headers.get("lockstep-version")}`;
    const notes = [binary && "not UTF-8, so shown as base64", text?.length > MOST_SHOWN_CHARACTERS && "cut short", text === "" && "empty"];
    byId("origin").textContent = text === undefined ? `Absent from ${where}` : [`From ${where}`, ...notes.filter(Boolean)].join("; ");
    Object.assign(byId("value"), { textContent: text?.slice(0, MOST_SHOWN_CHARACTERS), hidden: !text });
  } catch (error) {
    byId("origin").replaceChildren(marked("bad", error.message));
  }
}

function onSubmit(id, act) {
  byId(id).addEventListener("submit", (event) => {
    event.preventDefault();
    act();
  });
}

onSubmit("look-up", lookUp);
onSubmit("sign-in", () => {
  token = byId("token").value;
  refresh();
});
function showAnother() {
  byId("origin").textContent = "";
  byId("value").hidden = true;
  refresh();
}
addEventListener("hashchange", showAnother);
byId("table").addEventListener("change", showAnother);
(async function poll() {
  if (!document.hidden) await refresh();
  setTimeout(poll, POLL_MS);
})();
