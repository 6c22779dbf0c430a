// Draws the network and one tree, with zoom. Markers keep their size, and labels appear where there is room.

import { byId, html, svg } from "./dom.js";
import { layOut } from "./layout.js";

const MARGIN = 45, FULL = 0.75;
const STAR = Array.from({ length: 10 }, (_, n) =>
  [Math.sin, Math.cos].map(turn => -(n % 2 ? 5 : 12) * turn(n * Math.PI / 5))).join(" ");
const MARKERS = {
  source: () => svg("polygon", { points: STAR }),
  branch: () => svg("rect", { x: -8, y: -8, width: 16, height: 16, rx: 2 }),
  receiver: () => svg("circle", { r: 6.5 }),
  waiting: () => svg("circle", { r: 6 }),
  transit: () => svg("circle", { r: 3.5 }),
  router: () => svg("polygon", { points: "0,-11 11,0 0,11 -11,0" }),
  tunnel: () => svg("path", { d: "M-11 0H11" }),
  load: () => svg("path", { d: "M-9 0H9", "stroke-width": 7 }),
  full: () => svg("path", { d: "M-9 0H9", "stroke-width": 7 }),
  switch: () => svg("circle", { r: 2.8 }),
};
const LEGEND = {
  source: "source", branch: "branch node", receiver: "receiver", waiting: "waiting receiver",
  router: "router port", tunnel: "tunnel", transit: "transit, no state", switch: "other switch",
  load: "load of all streams", full: "75% full or more",
};

const canvas = byId("map");
let topology = { switches: [], links: [] }, tree = null, places = new Map(), titles = new Map(), shape = "";
let view = { scale: 1, x: 0, y: 0 };

function marker(kind, more = "") {
  const node = MARKERS[kind]();
  node.setAttribute("class", `${kind} ${more}`.trim());
  return node;
}

function projection() {
  const [xs, ys] = [0, 1].map(axis => [...places.values()].map(place => place[axis]));
  const [left, right, top, bottom] = [Math.min(...xs), Math.max(...xs), Math.min(...ys), Math.max(...ys)];
  const { width, height } = canvas.getBoundingClientRect();
  const fit = Math.min((width - 3 * MARGIN) / (right - left || 1), (height - 2 * MARGIN) / (bottom - top || 1));
  return dpid => {
    const [x, y] = places.get(dpid) ?? [left, top];
    return [
      width / 2 + view.x + (x - (left + right) / 2) * fit * view.scale,
      height / 2 + view.y + (y - (top + bottom) / 2) * fit * view.scale,
    ];
  };
}

function roles(dpid) {
  if (!tree) return [];
  const found = [
    dpid !== tree.root && tree.branch_nodes.includes(dpid) && "branch",
    tree.waiting.some(each => each.switch === dpid) && "waiting",
    tree.receivers.some(each => each.switch === dpid) && "receiver",
    dpid === tree.root && "source",
  ].filter(Boolean);
  return found.length || !tree.edges.some(([, child]) => child === dpid) ? found : ["transit"];
}

function load(link) {
  return Math.max(link.load_ab_mbps, link.load_ba_mbps);
}

function describe(link) {
  const way = (to, mbps, streams) => `to ${titles.get(to)}: ${mbps} Mbit/s, streams ${streams}`;
  return [
    `weight ${link.weight.toPrecision(3)}, capacity ${link.capacity_mbps ? `${link.capacity_mbps} Mbit/s` : "not known"}`,
    way(link.b, link.load_ab_mbps, link.streams_ab), way(link.a, link.load_ba_mbps, link.streams_ba),
  ].join("\n");
}

function draw() {
  const at = projection();
  const links = topology.links.map(link => svg("polyline", {
    points: [at(link.a), at(link.b)].join(" "),
    class: `link ${link.up ? "" : "down"} ${link.drained ? "drained" : ""}`,
  }, svg("title", {}, describe(link))));
  const heaviest = Math.max(...topology.links.map(load));
  const loads = topology.links.filter(link => load(link) > 0).map(link => svg("polyline", {
    points: [at(link.a), at(link.b)].join(" "),
    class: `load ${load(link) >= FULL * (link.capacity_mbps ?? Infinity) ? "full" : ""}`,
    "stroke-width": 5 + 8 * load(link) / heaviest,
  }, svg("title", {}, describe(link))));
  const tunnels = (tree?.tunnels ?? []).map(path => svg("polyline", { class: "tunnel", points: path.map(at).join(" ") }));
  const rank = ({ kinds }) => kinds.includes("source") ? 3 : kinds.length && kinds[0] !== "transit" ? 2 : kinds.length;
  const switches = topology.switches.map(each => ({ ...each, kinds: roles(each.dpid) })).sort((a, b) => rank(a) - rank(b));
  const nodes = switches.map(each => svg("g", { transform: `translate(${at(each.dpid)})`, "data-name": each.name },
    svg("title", {}, `${each.title}: ${each.state}, ${each.flows} flows, ${each.groups} groups`),
    ...each.router_ports.length ? [marker("router")] : [],
    ...each.kinds.map(kind => marker(kind)),
    ...each.state !== "ready" ? [marker("switch", "lost")] : each.kinds.length ? [] : [marker("switch")]));
  const labels = [], taken = [], everyName = !tree || view.scale > 1.4 || switches.length < 40;
  for (const each of switches.toReversed().filter(each => everyName || rank(each) > 1)) {
    const [x, y] = at(each.dpid), width = 7 * each.title.length + 14;
    if (taken.every(box => Math.abs(box.y - y) > 15 || x > box.x + box.width || box.x > x + width)) {
      taken.push({ x, y, width });
      labels.push(svg("text", { x: x + (rank(each) > 1 ? 11 : 5), y: y - 4, class: rank(each) > 1 ? "strong" : "" }, each.title));
    }
  }
  canvas.replaceChildren(...loads, ...links, ...tunnels, ...nodes, ...labels);
}

function zoom(factor, x = 0, y = 0) {
  const change = Math.min(Math.max(view.scale * factor, 0.5), 60) / view.scale;
  view = { scale: view.scale * change, x: x + (view.x - x) * change, y: y + (view.y - y) * change };
  draw();
}

export function showMap(newTopology, newTree) {
  [topology, tree] = [newTopology, newTree];
  titles = new Map(topology.switches.map(each => [each.dpid, each.title]));
  const newShape = JSON.stringify([topology.switches.map(each => each.dpid), topology.links.map(({ a, b }) => [a, b])]);
  if (newShape !== shape) [shape, places] = [newShape, layOut(topology)];
  draw();
}

canvas.addEventListener("wheel", event => {
  event.preventDefault();
  const box = canvas.getBoundingClientRect();
  zoom(Math.exp(-event.deltaY / 400), event.clientX - box.x - box.width / 2, event.clientY - box.y - box.height / 2);
});
canvas.addEventListener("pointerdown", event => canvas.setPointerCapture(event.pointerId));
canvas.addEventListener("pointermove", event => {
  if (!event.buttons) return;
  view = { ...view, x: view.x + event.movementX, y: view.y + event.movementY };
  draw();
});
byId("zoom-in").addEventListener("click", () => zoom(1.5));
byId("zoom-out").addEventListener("click", () => zoom(1 / 1.5));
byId("zoom-fit").addEventListener("click", () => {
  view = { scale: 1, x: 0, y: 0 };
  draw();
});
window.addEventListener("resize", draw);
byId("legend").append(...Object.entries(LEGEND).map(([kind, text]) =>
  html("li", {}, svg("svg", { width: 24, height: 22, viewBox: "-12 -12 24 22" }, marker(kind)), text)));
