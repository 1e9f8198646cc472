"use strict";

// viewer.py describes the data. A "column" is a place in a map: a voxel or a vertex of the mask.
const WARM = [[190, 30, 20], [245, 130, 20], [255, 235, 90]];
const COOL = [[30, 70, 175], [40, 150, 230], [170, 235, 255]];
const OUTLINE = [0, 200, 70];
const MOVES = {
  ArrowLeft: [0, -1], ArrowRight: [0, 1], ArrowDown: [1, -1], ArrowUp: [1, 1], PageDown: [2, -1], PageUp: [2, 1],
};

async function unpack(text) {
  const bytes = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Response(stream).arrayBuffer();
}

async function integers([count, text]) {
  const bytes = new Uint8Array(await unpack(text));
  const values = new Int32Array(count);
  for (let index = 0, last = 0; index < count; index++) {
    let code = 0;
    for (let at = index, shift = 0; at < bytes.length; at += count, shift += 8) code |= bytes[at] << shift;
    values[index] = last += (code >>> 1) ^ -(code & 1);
  }
  return values;
}

const signed = (value, digits) => String(+value.toFixed(digits)).replace("-", "\u2212");
const transformed = (matrix, [x, y, z]) =>
  [0, 1, 2].map((row) => matrix[row][0] * x + matrix[row][1] * y + matrix[row][2] * z + matrix[row][3]);

function colourOf(value, { low, high }) {
  const ramp = value > 0 ? WARM : COOL;
  const place = 2 * Math.min(Math.max((Math.abs(value) - low) / (high - low), 0), 0.9999);
  const [from, to] = ramp.slice(Math.floor(place));
  return from.map((x, channel) => x + (place % 1) * (to[channel] - x));
}

// Slices of a volume, or of the subcortex, which NiiVue draws. Without WebGL only the cursor works.
class Slices {
  async start(data, moveTo) {
    this.data = data;
    [this.voxels, this.columns] = await Promise.all([data.voxels, data.columns].map(integers));
    const canvas = byId("viewer-canvas");
    canvas.parentElement.addEventListener("keydown", (event) => {
      if (!(event.key in MOVES)) return;
      event.preventDefault();
      const [axis, sign] = MOVES[event.key];
      const size = Math.hypot(...data.affine[axis].slice(0, 3));
      moveTo({ at: this.at.map((x, own) => x + (own === axis) * sign * size) });
    });
    this.at = this.placeOf(this.columns[this.columns.length >> 1]).at;
    if (!document.createElement("canvas").getContext("webgl2")) {
      byId("viewer-no-webgl").hidden = false;
      canvas.parentElement.hidden = true;
      return this;
    }
    // NiiVue is run only now, so that the page opens sooner.
    document.body.append(Object.assign(document.createElement("script"), { text: byId("viewer-library").text }));
    const { MULTIPLANAR_TYPE: layouts, SLICE_TYPE, SHOW_RENDER, DRAG_MODE, NVImage } = niivue;
    const nv = (this.nv = new niivue.Niivue({
      logLevel: "error",
      backColor: [0, 0, 0, 1],
      crosshairColor: [1, 1, 1, 0.45],
      crosshairWidth: 0.8,
      crosshairWidthUnit: "mm",
      crosshairGap: 12,
      fontColor: [0.9, 0.9, 0.9, 1],
      dragAndDropEnabled: false,
      dragMode: DRAG_MODE.crosshair,
      isRadiologicalConvention: false,
      isNearestInterpolation: true,
      multiplanarShowRender: SHOW_RENDER.NEVER,
      multiplanarLayout: innerWidth < 640 ? layouts.GRID : layouts.ROW,
      sliceType: data.axes.length > 1 ? SLICE_TYPE.MULTIPLANAR : 2 - data.axes[0],
      loadingText: "",
    }));
    await nv.attachToCanvas(canvas, false);
    for (const [name, ramp] of Object.entries({ gain: WARM, loss: COOL })) {
      const [R, G, B] = [0, 1, 2].map((channel) => [ramp[0], ...ramp].map((stop) => stop[channel]));
      nv.addColormap(name, { R, G, B, A: [0, 255, 255, 255], I: [0, 1, 128, 255] });
    }
    const background = await NVImage.new(await unpack(data.background), "brain.nii", "gray");
    nv.addVolume(Object.assign(background, { cal_min: 0, cal_max: 150 }));
    this.overlay = await NVImage.new(await unpack(data.blank), "map.nii", "gain");
    nv.addVolume(Object.assign(this.overlay, { colormapNegative: "loss", cal_min: 1, cal_max: 2 }));
    const drawScene = nv.drawScene.bind(nv);
    nv.drawScene = () => {
      drawScene();
      this.trace();
    };
    nv.onLocationChange = () => moveTo({ at: [...nv.frac2mm(nv.scene.crosshairPos, 0, true)].slice(0, 3) });
    return this;
  }

  placeOf(column) {
    const voxel = this.voxels[this.columns.indexOf(column)];
    const [across, along] = this.data.shape;
    const indices = [voxel % across, Math.floor(voxel / across) % along, Math.floor(voxel / across / along)];
    return { at: transformed(this.data.affine, indices) };
  }

  voxelAt(at) {
    const { shape, inverse } = this.data;
    const [i, j, k] = transformed(inverse, at).map(Math.round);
    const isInside = [i, j, k].every((index, axis) => index >= 0 && index < shape[axis]);
    return isInside ? i + shape[0] * (j + shape[1] * k) : -1;
  }

  columnAt(at) {
    return this.columns[this.voxels.indexOf(this.voxelAt(at))];
  }

  paint(shown, scale, outline) {
    const { nv, overlay, voxels, columns } = this;
    if (!nv) return;
    columns.forEach((column, index) => (overlay.img[voxels[index]] = shown[column]));
    Object.assign(overlay, { cal_min: 0.999 * scale.low, cal_max: scale.high });
    this.outlined = new Set(voxels.filter((_, index) => outline.has(columns[index])));
    nv.updateGLVolume();
  }

  // The outline has a canvas of its own, since NiiVue would draw it under the map.
  trace() {
    const { nv, outlined } = this;
    const canvas = Object.assign(byId("viewer-outline"), { width: nv.canvas.width, height: nv.canvas.height });
    const context = Object.assign(canvas.getContext("2d"), { fillStyle: `rgb(${OUTLINE})` });
    const step = Math.ceil(2 * devicePixelRatio);
    const placeAt = (x, y) => [...nv.frac2mm(nv.canvasPos2frac([x, y]), 0, true)].slice(0, 3);
    for (const { leftTopWidthHeight: [left, top, width, height] } of outlined?.size ? nv.screenSlices : []) {
      const [midX, midY] = [left + width / 2, top + height / 2];
      const [middle, beside, below] = [placeAt(midX, midY), placeAt(midX + 1, midY), placeAt(midX, midY + 1)];
      const isIn = (x, y) => outlined.has(this.voxelAt(middle.map((mm, axis) =>
        mm + (x - midX) * (beside[axis] - mm) + (y - midY) * (below[axis] - mm))));
      for (let y = top; y < top + height; y += step) {
        for (let x = Math.min(left, left + width); x < Math.max(left, left + width); x += step) {
          const isRim = isIn(x, y) && !(isIn(x - step, y) && isIn(x + step, y) && isIn(x, y - step) && isIn(x, y + step));
          if (isRim) context.fillRect(Math.round(x - step / 2), Math.round(y - step / 2), step, step);
        }
      }
    }
  }

  point({ at }) {
    if (!at) return;
    this.at = at;
    if (!this.nv) return;
    this.nv.scene.crosshairPos = this.nv.mm2frac(at, 0, true);
    this.nv.drawScene();
  }
}

// Four views of one hemisphere. `seen` holds the column that each pixel shows, or -1.
class Cortex {
  async start(data, viewer) {
    [this.seen, this.grey] = await Promise.all([data.seen, data.grey].map(integers));
    const canvas = (this.canvas = byId(`viewer-${data.side}`));
    [canvas.height, canvas.width] = data.shape;
    canvas.parentElement.hidden = false;
    this.pixel = this.seen.findIndex((column) => column >= 0);
    const goTo = (pixel) => {
      this.pixel = pixel;
      viewer.moveTo(viewer.placeOf(this.seen[pixel]));
    };
    canvas.addEventListener("click", ({ offsetX, offsetY }) => {
      const [x, y] = [offsetX, offsetY].map((own) => Math.floor((own * canvas.width) / canvas.clientWidth));
      if (this.seen[y * canvas.width + x] >= 0) goTo(y * canvas.width + x);
    });
    canvas.addEventListener("keydown", (event) => {
      if (!event.key.startsWith("Arrow")) return;
      event.preventDefault();
      const [axis, sign] = MOVES[event.key];
      const step = axis ? -sign * canvas.width : sign;
      let pixel = this.pixel;
      while ([-1, this.seen[this.pixel]].includes(this.seen[pixel])) pixel += step;
      if (pixel in this.seen) goTo(pixel);
    });
    return this;
  }

  paint(shown, scale, outline) {
    const { seen, grey, canvas: { width, height } } = this;
    this.image = new ImageData(width, height);
    seen.forEach((column, pixel) => {
      const isRim = outline.has(column) && [-1, 1, -width, width].some((step) => !outline.has(seen[pixel + step]));
      const colour = isRim ? OUTLINE : shown[column] ? colourOf(shown[column], scale) : Array(3).fill(grey[pixel]);
      this.image.data.set([...colour, 255], 4 * pixel);
    });
  }

  point({ column }) {
    const context = this.canvas.getContext("2d");
    context.putImageData(this.image, 0, 0);
    if (this.seen[this.pixel] !== column && this.seen.includes(column)) this.pixel = this.seen.indexOf(column);
    if (this.seen[this.pixel] !== column) return;
    context.beginPath();
    context.arc((this.pixel % this.canvas.width) + 0.5, Math.floor(this.pixel / this.canvas.width) + 0.5, 4, 0, 7);
    context.stroke();
  }
}

class Viewer {
  constructor() {
    for (const name of ["component", "layer", "threshold", "significant", "level", "status"]) {
      this[name] = byId(`viewer-${name}`);
    }
    [this.outlineName, this.outline, this.place] = ["", new Set(), null];
  }

  async start() {
    this.data = JSON.parse(byId("viewer-data").textContent);
    const { volume, cortices, vertices } = this.data.brain;
    this.vertices = vertices && (await integers(vertices));
    this.slices = volume && (await new Slices().start(volume, (place) => this.moveTo(place)));
    byId("viewer-canvas").parentElement.hidden ||= !volume;
    const sides = await Promise.all(cortices.map((cortex) => new Cortex().start(cortex, this)));
    this.panels = [this.slices, ...sides].filter(Boolean);
  }

  get current() {
    return this.data.layers[this.layer.selectedIndex];
  }

  get map() {
    return this.current.maps[this.component.selectedIndex];
  }

  placeOf(column) {
    const code = this.vertices?.[column];
    return code >= 0 ? { vertex: [code % 2 ? "right" : "left", code >> 1] } : this.slices.placeOf(column);
  }

  columnAt({ at, vertex }) {
    const column = at ? this.slices?.columnAt(at) : this.vertices?.indexOf(2 * vertex[1] + (vertex[0] === "right"));
    return column >= 0 ? column : undefined;
  }

  async setOutline(name) {
    const isKnown = Object.hasOwn(this.data.outlines, name);
    this.outline = new Set(isKnown ? await integers(this.data.outlines[name]) : []);
    this.outlineName = isKnown ? name : "";
  }

  // Take the view from an address. What it lacks or gets wrong has its default.
  async read(view) {
    for (const [select, name] of [[this.component, "network"], [this.layer, "contrast"]]) {
      select.selectedIndex = Math.max(0, [...select.options].findIndex((option) => option.value === view.get(name)));
    }
    this.significant.checked = view.has("significant");
    this.resetThreshold(Number(view.get("threshold")));
    await this.setOutline(view.get("outline"));
    const at = (view.get("at") ?? "").split(",").map(parseFloat);
    const [side, vertex] = (view.get("vertex") ?? "").split(",");
    this.place = at.length === 3 && at.every(Number.isFinite) && this.slices ? { at } : null;
    if (this.columnAt({ vertex: [side, vertex] }) >= 0) this.place = { vertex: [side, Number(vertex)] };
  }

  address() {
    const { at, vertex } = this.place;
    const view = {
      network: this.component.value,
      contrast: this.layer.value,
      outline: this.outlineName,
      at: at?.map((x) => +x.toFixed(2)).join(),
      vertex: vertex?.join(),
      threshold: Number(this.threshold.value) !== this.current.start && this.threshold.value,
      significant: this.significant.checked,
    };
    const query = new URLSearchParams(Object.entries(view).filter(([, value]) => value));
    return `#viewer?${query}`.replaceAll("%2C", ",");
  }

  resetThreshold(value) {
    const { start, criterion } = this.current;
    this.threshold.min = this.data.step; // The last map's floor would raise the value.
    this.threshold.value = value || start;
    this.significant.disabled = !criterion;
    if (!criterion) this.significant.checked = false;
  }

  // Voxels are hidden here and not by NiiVue, so that the count is of exactly those drawn.
  async draw() {
    const { data, current, map } = this;
    const onlySignificant = this.significant.checked;
    this.threshold.min = Math.max(map.floor, data.step);
    const threshold = Number(this.threshold.value);
    this.steps = await integers([data.size, map.steps]);
    const marked = onlySignificant && new Set(await integers(map.marked));
    const shown = new Float32Array(data.size);
    let [count, largest, least, height, peak] = [0, 0, Infinity, -Infinity, 0];
    this.steps.forEach((steps, column) => {
      const own = current.criterion ? Math.abs(steps) : steps; // a network is its positive part
      if (own > height) [height, peak] = [own, column];
      if (marked ? !marked.has(column) : Math.abs(steps) < Math.round(threshold / data.step)) return;
      shown[column] = (steps || 1) * data.step;
      count += 1;
      [least, largest] = [Math.min(least, Math.abs(shown[column])), Math.max(largest, Math.abs(shown[column]))];
    });
    const low = onlySignificant && count ? least : threshold;
    const scale = { low, high: Math.max(largest, low + 1) };
    for (const panel of this.panels) panel.paint(shown, scale, this.outline);
    this.describe(scale, count);
    this.moveTo(this.place ?? this.placeOf(peak));
  }

  describe({ low, high }, count) {
    const { criterion } = this.current;
    const onlySignificant = (this.threshold.disabled = this.significant.checked);
    this.level.textContent = onlySignificant ? "" : low.toFixed(1);
    byId("viewer-scale").querySelectorAll("output").forEach((end, index) => {
      end.textContent = signed([-high, -low, low, high][index], 1);
    });
    byId("viewer-units").textContent = criterion ? "z score" : "standard deviations of the map";
    const rule = onlySignificant
      ? `at ${criterion}`
      : criterion
        ? `with |z| of ${low.toFixed(1)} or more, uncorrected`
        : `at ${low.toFixed(1)} SD or more from zero`;
    const outlined = this.outline.size ? ` ${this.outlineName} is outlined in green.` : "";
    this.status.textContent = `${count.toLocaleString("en-GB")} ${this.data.unit}${count === 1 ? "" : "s"} ${rule}.${outlined}`;
  }

  moveTo(place) {
    if (!this.steps) return;
    const { at, vertex } = (this.place = place);
    const column = this.columnAt(place);
    for (const panel of this.panels) panel.point({ at, column });
    const where = at ? `(${at.map((x) => signed(x, 0)).join(", ")}) mm` : `${vertex[0]} cortex, vertex ${vertex[1]}`;
    const value = signed(this.steps[column] * this.data.step, 1);
    let reading = this.current.criterion ? `z = ${value}` : `value = ${value} SD`;
    if (!this.steps[column] && this.map.floor) reading = `|z| < ${this.map.floor}`;
    byId("viewer-place").textContent = `${where}: ${column === undefined ? "outside the analysis mask" : reading}`;
    history.replaceState(null, "", this.address());
  }
}

function setUpViewer() {
  const viewer = new Viewer();
  let queue = null;
  let waiting = 0;
  // Drawing is asynchronous, so changes take turns, and only the last of several is drawn.
  const after = (change) => {
    const turn = ++waiting;
    queue = (queue ?? viewer.start()).then(async () => {
      await change?.();
      if (turn === waiting) await viewer.draw();
    });
  };
  const open = (hash) => {
    if (!hash.startsWith("#viewer?")) return;
    after(() => viewer.read(new URLSearchParams(hash.slice(hash.indexOf("?")))));
    viewer.component.focus({ preventScroll: true });
    byId("viewer").querySelector(".controls").scrollIntoView();
  };
  viewer.component.addEventListener("change", () => after(() => viewer.setOutline((viewer.place = null))));
  viewer.layer.addEventListener("change", () => after(() => {
    viewer.resetThreshold();
    if (!viewer.outlineName) viewer.place = null;
  }));
  viewer.threshold.addEventListener("input", () => after());
  viewer.significant.addEventListener("change", () => after());
  addEventListener("hashchange", () => open(location.hash));
  document.addEventListener("click", (event) => {
    if (event.target.closest("a")?.hash === location.hash) open(location.hash);
  });
  byId("viewer").querySelector(".part").addEventListener("toggle", (event) => {
    if (!queue && event.target.open) after(() => viewer.resetThreshold());
  });
  open(location.hash);
}

setUpViewer();
