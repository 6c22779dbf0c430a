// Polls the API, and fills the page.

import { byId, html, svg } from "./dom.js";
import { showMap } from "./map.js";

const INTERVAL = 1000, LOCAL = 0xfffffffe, STANDBY = 503;
const chooser = byId("stream");
let listed = "", newestEvent = null, shownHosts = "";

async function get(path) {
  const response = await fetch(`${location.origin}/api/v1/${path}`);
  if (!response.ok) throw new Error((await response.json()).error, { cause: response.status });
  // A datapath id may have more digits than a number holds.
  return JSON.parse(await response.text(), (_, value, context) =>
    Number.isInteger(value) && !Number.isSafeInteger(value) ? context?.source ?? value : value);
}

function listStreams(channels) {
  if (listed === JSON.stringify(channels)) return;
  listed = JSON.stringify(channels);
  const [group, source] = chooser.value.split(" ");
  const options = Object.entries(channels).flatMap(([each, sources]) => sources.length
    ? sources.map(from => html("option", { value: `${each} ${from}` }, `${each} from ${from}`))
    : [html("option", { value: each }, `${each}, no source yet`)]);
  chooser.replaceChildren(...options.length ? options : [html("option", { value: "" }, "none yet")]);
  const kept = options.find(option => option.value === `${group} ${source}`)
    ?? options.find(option => option.value.split(" ")[0] === group);
  if (kept) kept.selected = true;
}

function showFigures(tree) {
  const figures = {
    receivers: tree?.receivers.length, links: tree?.edges.length, "branch nodes": tree?.branch_nodes.length,
    "cost in the last slot": tree?.costs.total.toFixed(2), budget: tree?.budget.toFixed(2), deposit: tree?.deposit.toFixed(2),
    "Mbit/s, measured": tree?.measured_mbps?.toFixed(2), "Mbit/s, declared": tree?.declared_mbps, priority: tree?.priority,
  };
  byId("figures").replaceChildren(...Object.entries(figures).map(([name, value]) =>
    html("div", {}, html("dt", {}, name), html("dd", {}, value ?? "–"))));
}

function placeIn(topology) {
  const titles = new Map(topology.switches.map(each => [each.dpid, each.title]));
  return (dpid, port) => `${titles.get(dpid) ?? dpid} port ${port === LOCAL ? "LOCAL" : port}`;
}

function showWaiting(topology, reasons) {
  const place = placeIn(topology);
  byId("waiting").replaceChildren(...reasons.map(each => html("li", {}, `${place(each.switch, each.port)} waits: ${each.text}`)));
}

function showCosts(history) {
  if (!history.length) return byId("costs").replaceChildren(svg("text", { x: 0, y: 20 }, "Nothing to show until a tree has a receiver."));
  const span = Math.max(history[0].age, 10), top = Math.max(...history.flatMap(each => [each.cost, each.spt])) || 1;
  const x = age => 416 - 380 * age / span, y = value => 112 - 102 * value / top;
  const steps = key => history.flatMap((each, n) => [each.age, history[n + 1]?.age ?? 0].map(age => [x(age), y(each[key])])).join(" ");
  byId("costs").replaceChildren(
    ...[0, top / 2, top].flatMap(value => [
      svg("path", { class: "link", d: `M36 ${y(value)}H416` }),
      svg("text", { x: 31, y: y(value) + 4, "text-anchor": "end" }, +value.toPrecision(3)),
    ]),
    svg("text", { x: 36, y: 127 }, `${Math.round(span)} s ago`),
    svg("text", { x: 416, y: 127, "text-anchor": "end" }, "now"),
    svg("polyline", { class: "spt", points: steps("spt") }),
    svg("polyline", { class: "ours", points: steps("cost") }));
}

function showTables(switches) {
  const size = each => each.flows + each.groups, fullest = Math.max(...switches.map(size));
  const bar = (kind, count) => {
    const node = html("i", { class: kind });
    node.style.width = `${99 * count / fullest}%`;
    return node;
  };
  byId("tables").replaceChildren(...switches.toSorted((a, b) => size(b) - size(a)).flatMap(each => [
    html("span", {}, each.title),
    html("span", {}, bar("flows", each.flows), bar("groups", each.groups)),
    html("span", {}, `${each.flows} + ${each.groups}`),
  ]));
}

function showHosts(topology, routers, hosts) {
  const place = placeIn(topology), where = each => place(each.switch, each.port) + (each.vlan ? `, VLAN ${each.vlan}` : "");
  const rows = [
    ...routers.map(each => [each.addresses.join(", ") || "–", `router, ${each.protocol}v${each.version}`, where(each)]),
    ...topology.switches.flatMap(each => each.held_ports.map(port => ["–", "not forwarding", place(each.dpid, port)])),
    ...hosts.map(each => [each.address ?? "–", each.mac, where(each)]),
  ];
  if (shownHosts === JSON.stringify(rows)) return;
  shownHosts = JSON.stringify(rows);
  const none = topology.unicast ? "None yet." : "No router yet. Hosts are learnt only with the setting unicast.";
  byId("hosts").replaceChildren(...rows.length ? rows.flat().map(text => html("span", {}, text)) : [html("p", {}, none)]);
}

function showEvents(events) {
  if (newestEvent === events[0]?.number) return;
  newestEvent = events[0]?.number;
  byId("events").replaceChildren(...events.slice(0, 100).map(each => html("li", { class: each.warning ? "warning" : "" },
    html("time", {}, new Date(Date.now() - 1000 * each.age).toLocaleTimeString("en-GB")), each.text)));
}

async function refresh() {
  const status = byId("status");
  try {
    const [topology, channels, events, routers, hosts] =
      await Promise.all(["topology", "channels", "events", "routers", "hosts"].map(get));
    listStreams(channels);
    const [name, source] = chooser.value.split(" ");
    const [group] = name ? await get(`groups?group=${name}`) : [];
    const tree = group?.trees.find(each => each.source === source);
    const members = group && { root: null, edges: [], tunnels: [], branch_nodes: [], receivers: [], waiting: group.members };
    showMap(topology, tree ?? members);
    showFigures(tree);
    showWaiting(topology, tree?.reasons ?? []);
    showCosts(tree?.history ?? []);
    showTables(topology.switches);
    showHosts(topology, routers, hosts);
    showEvents(events);
    byId("hint").textContent = !topology.switches.length ? "No switch has connected yet."
      : !group ? "No group yet. One appears when a host joins it or sends to it."
      : !tree ? "This group has members, and waits for a source." : "";
    const ready = topology.switches.filter(each => each.state === "ready"), up = topology.links.filter(each => each.up);
    status.textContent = `switches ${ready.length} of ${topology.switches.length} · links ${up.length} of`
      + ` ${topology.links.length} · groups ${Object.keys(channels).length}`
      + (topology.vlans.length ? ` · VLANs ${topology.vlans.length}` : "")
      + (topology.unicast ? ` · hosts ${hosts.length}` : "")
      + (topology.failover ? ` · failover groups ${topology.failover.groups}` : "");
    status.className = "";
  } catch (error) {
    status.textContent = error.cause === STANDBY ? error.message
      : `The controller does not answer (${error.message}). This is its last known state.`;
    status.className = "lost";
  }
}

chooser.addEventListener("change", refresh);
for (;;) {
  await refresh();
  await new Promise(resolve => setTimeout(resolve, INTERVAL));
}
