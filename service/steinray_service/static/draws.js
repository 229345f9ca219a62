// Draws and particles, as the service sends them.

/** From arrays by name, each (points, ...shape), to a function for each label that gives its values. */
export function columnsOf(named) {
  const columns = new Map();
  for (const [name, points] of Object.entries(named)) {
    const walk = (part, index) => {
      if (Array.isArray(part)) return part.forEach((inner, i) => walk(inner, [...index, i]));
      const label = index.length ? `${name}[${index.join(", ")}]` : name;
      columns.set(label, () => points.map((point) => index.reduce((inner, i) => inner[i], point)));
    };
    walk(points[0], []);
  }
  return columns;
}

/** The ends of the central interval that holds `percent` of the values, interpolated as NumPy does. */
export function interval(values, percent) {
  if (values.length < 2 || values.includes(null)) return [null, null];
  const sorted = Float64Array.from(values).sort();
  return [100 - percent, 100 + percent].map((twice) => {
    const place = (twice / 200) * (sorted.length - 1);
    const [below, above] = [sorted[Math.floor(place)], sorted[Math.ceil(place)]];
    return below + (place % 1) * (above - below);
  });
}
