// Places every switch: by its coordinates, or else by stress majorisation on hop counts.

const mean = values => values.reduce((sum, value) => sum + value, 0) / values.length;

function hopsFrom(start, neighbours) {
  const hops = new Map([[start, 0]]);
  for (const [node, count] of hops) {
    for (const next of neighbours.get(node)) if (!hops.has(next)) hops.set(next, count + 1);
  }
  return hops;
}

export function layOut({ switches, links }) {
  const neighbours = new Map(switches.map(each => [each.dpid, []]));
  for (const { a, b } of links) {
    neighbours.get(a).push(b);
    neighbours.get(b).push(a);
  }
  let located = switches.filter(each => each.longitude !== null);
  if (2 * located.length <= switches.length) located = [];
  const latitude = mean(located.map(each => each.latitude));
  const squeeze = Math.abs(latitude) < 90 ? Math.cos(latitude * Math.PI / 180) : 1;
  const places = new Map(located.map(each => [each.dpid, [each.longitude * squeeze, -each.latitude]]));
  const lengths = links.filter(({ a, b }) => places.has(a) && places.has(b))
    .map(({ a, b }) => Math.hypot(...places.get(a).map((value, axis) => value - places.get(b)[axis])));
  const unit = mean(lengths) || 1;
  const [x0, y0] = [0, 1].map(axis => mean([...places.values()].map(place => place[axis])) || 0);
  const free = switches.filter(each => !places.has(each.dpid)).map(each => [each.dpid, hopsFrom(each.dpid, neighbours)]);
  free.forEach(([dpid], n) => {
    const radius = unit * Math.sqrt(n + 1);
    places.set(dpid, [x0 + radius * Math.cos(2.4 * n), y0 + radius * Math.sin(2.4 * n)]);
  });
  const rounds = Math.min(200, 5e6 / switches.length ** 2);
  for (let round = 0; round < rounds; round++) {
    for (const [dpid, hops] of free) {
      const [x, y] = places.get(dpid);
      let sumX = 0, sumY = 0, total = 0;
      for (const [other, count] of hops) {
        if (!count || (located.length && count > 1)) continue;
        const [ox, oy] = places.get(other);
        const stretch = count * unit / (Math.hypot(x - ox, y - oy) || 1), weight = count ** (round < rounds / 2 ? 0 : -2);
        sumX += weight * (ox + (x - ox) * stretch);
        sumY += weight * (oy + (y - oy) * stretch);
        total += weight;
      }
      if (total) places.set(dpid, [sumX / total, sumY / total]);
    }
  }
  return places;
}
