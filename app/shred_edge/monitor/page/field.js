// Draws a field from its coefficients: a scalar's value, or a vector's magnitude under its streamlines.

const PIXELS = 12000; // of the grid that the points are spread onto
const NEAR = 6; // points that each pixel is made from
const RAMP = [[13, 20, 64], [34, 66, 141], [28, 126, 165], [58, 182, 160], [166, 219, 120], [253, 240, 150]];

const bytes = (base64) => Uint8Array.from(atob(base64), (letter) => letter.charCodeAt(0)).buffer;

export class Field {
  constructor(picture, canvas, legend) {
    this.components = picture.components;
    this.scales = picture.scales;
    this.basis = new Int8Array(bytes(picture.basis));
    this.canvas = canvas;
    this.grid = makeGrid(new Float32Array(bytes(picture.points)));
    const { width, height } = this.grid;
    this.raster = Object.assign(document.createElement("canvas"), { width, height });
    this.zoom = 1000 / Math.max(width, height);
    Object.assign(canvas, { width: width * this.zoom, height: height * this.zoom });
    [this.low, this.high] = [Infinity, -Infinity];
    paint(legend, Array.from({ length: legend.width }, (_, index) => index / (legend.width - 1)));
  }

  draw(coefficients) {
    const [u, v] = this.interpolate(this.decode(coefficients));
    const shades = v ? u.map((value, index) => Math.hypot(value, v[index])) : u;
    this.fit(shades);
    paint(this.raster, shades.map((shade) => (shade - this.low) / (this.high - this.low || 1)));
    const pen = this.canvas.getContext("2d");
    pen.clearRect(0, 0, this.canvas.width, this.canvas.height);
    pen.drawImage(this.raster, 0, 0, this.canvas.width, this.canvas.height);
    if (v) this.streamlines(pen, u, v);
  }

  // The scale widens at once, and narrows only when most of it is unused, so that colours seldom change meaning.
  fit(shades) {
    let [low, high] = [this.components > 1 ? 0 : Infinity, -Infinity];
    for (const shade of shades) {
      if (shade < low) low = shade;
      if (shade > high) high = shade;
    }
    const widest = [Math.min(low, this.low), Math.max(high, this.high)];
    [this.low, this.high] = high - low > (widest[1] - widest[0]) / 5 ? widest : [low, high];
  }

  decode(coefficients) {
    const values = new Float32Array(this.basis.length / this.scales.length);
    this.scales.forEach((scale, mode) => {
      const [weight, start] = [scale * coefficients[mode], mode * values.length];
      for (let index = 0; index < values.length; index++) values[index] += weight * this.basis[start + index];
    });
    return values;
  }

  // Each component's values, from the points to the pixels.
  interpolate(values) {
    const { width, height, sources, weights } = this.grid;
    return Array.from({ length: this.components }, (_, component) => {
      const pixels = new Float32Array(width * height);
      for (let index = 0; index < sources.length; index++) {
        pixels[(index / NEAR) | 0] += weights[index] * values[sources[index] * this.components + component];
      }
      return pixels;
    });
  }

  // Each streamline thickens downstream, and is longer where the flow is faster.
  streamlines(pen, u, v) {
    const { width, height } = this.grid;
    const parts = [new Path2D(), new Path2D(), new Path2D()];
    for (let seed = 0; seed < 260; seed++) {
      let [x, y] = [((seed * 0.754877666) % 1) * width, ((seed * 0.569840291) % 1) * height]; // a low-discrepancy sequence
      for (let step = 0; step < 18; step++) {
        const [du, dv] = [u, v].map((values) => sample(values, width, height, x, y) / this.high);
        const stride = 0.9 / Math.sqrt(Math.hypot(du, dv));
        if (!Number.isFinite(stride)) break;
        const part = parts[(step / 6) | 0];
        part.moveTo(x * this.zoom, y * this.zoom);
        [x, y] = [x + du * stride, y - dv * stride];
        part.lineTo(x * this.zoom, y * this.zoom);
      }
    }
    parts.forEach((part, index) => {
      Object.assign(pen, { strokeStyle: `rgba(255,255,255,${0.25 + 0.25 * index})`, lineWidth: 0.9 + 0.6 * index });
      pen.stroke(part);
    });
  }
}

function sample(values, width, height, x, y) {
  const [column, row] = [Math.floor(x - 0.5), Math.floor(y - 0.5)];
  if (column < 0 || row < 0 || column > width - 2 || row > height - 2) return NaN;
  const [at, across, down] = [row * width + column, x - 0.5 - column, y - 0.5 - row];
  const along = (start) => values[start] + across * (values[start + 1] - values[start]);
  return along(at) + down * (along(at + width) - along(at));
}

// shares: from 0 to 1 for each pixel, and NaN to leave it clear.
function paint(canvas, shares) {
  const image = new ImageData(canvas.width, canvas.height);
  shares.forEach((share, index) => {
    if (Number.isNaN(share)) return;
    const place = Math.min(Math.max(share, 0), 0.9999) * (RAMP.length - 1);
    const [from, to] = [RAMP[place | 0], RAMP[(place | 0) + 1]];
    for (let part = 0; part < 3; part++) image.data[4 * index + part] = from[part] + (place % 1) * (to[part] - from[part]);
    image.data[4 * index + 3] = 255;
  });
  canvas.getContext("2d").putImageData(image, 0, 0);
}

// Each pixel's nearest points, and their weights. Those are NaN where there are no points, as inside a cylinder.
function makeGrid(points) {
  const [xs, ys] = [0, 1].map((axis) => points.filter((_, index) => index % 2 === axis));
  const [left, top] = [Math.min(...xs), Math.max(...ys)];
  const [across, down] = [Math.max(...xs) - left, top - Math.min(...ys)];
  const aspect = Math.min(Math.max(across / down, 1 / 12), 12);
  const [width, height] = [aspect, 1 / aspect].map((ratio) => Math.round(Math.sqrt(PIXELS * ratio)));
  const spacings = xs.map((x, index) => nearest(xs, ys, x, ys[index]).at(-1).square);
  const [sources, weights] = [Uint16Array, Float32Array].map((Kind) => new Kind(width * height * NEAR));
  for (let pixel = 0; pixel < width * height; pixel++) {
    const x = left + (((pixel % width) + 0.5) * across) / width;
    const near = nearest(xs, ys, x, top - ((Math.floor(pixel / width) + 0.5) * down) / height);
    const reach = 1.001 * near.at(-1).square || 1;
    const raw = near.map(({ square }) => (1 - square / reach) ** 2 / (square / reach + 0.1)); // Shepard's, softened
    const spacing = Math.max(...near.map(({ index }) => spacings[index]));
    const total = near[0].square > spacing ? NaN : raw.reduce((sum, each) => sum + each);
    sources.set(near.map(({ index }) => index), pixel * NEAR);
    weights.set(raw.map((each) => each / total), pixel * NEAR);
  }
  return { width, height, sources, weights };
}

function nearest(xs, ys, x, y) {
  const found = [];
  let furthest = Infinity;
  for (let turn = 0; turn < xs.length; turn++) {
    const index = (turn * 7919) % xs.length; // in a mesh's own order, each point would be the nearest so far
    const square = (xs[index] - x) ** 2 + (ys[index] - y) ** 2;
    if (square >= furthest) continue;
    const place = found.findIndex((other) => other.square > square);
    found.splice(place < 0 ? found.length : place, 0, { index, square });
    if (found.length > NEAR) found.pop();
    if (found.length === NEAR) furthest = found[NEAR - 1].square;
  }
  return found;
}
