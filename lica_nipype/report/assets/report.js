"use strict";

const byId = (id) => document.getElementById(id);

function setUpTabs() {
  const bar = document.querySelector(".tabs");
  const buttons = [...bar.children];
  const panes = [...document.querySelectorAll(".pane")];
  const choose = (chosen) => {
    panes.forEach((pane, index) => (pane.hidden = index !== chosen));
    buttons.forEach((button, index) => button.setAttribute("aria-pressed", index === chosen));
  };
  buttons.forEach((button, index) => button.addEventListener("click", () => choose(index)));
  bar.hidden = buttons.length < 2;
  choose(Math.max(0, panes.findIndex((pane) => "found" in pane.dataset)));
}

// A link into a folded part opens it first, and printing opens them all.
function setUpFolds() {
  const reveal = (hash) => {
    const target = byId(decodeURIComponent(hash.slice(1)));
    const part = target?.closest("section")?.querySelector(".part");
    if (part) part.open = true;
  };
  document.addEventListener("click", (event) => {
    const link = event.target.closest('a[href^="#"]');
    if (link) reveal(link.hash);
  }, true);
  addEventListener("beforeprint", () => {
    for (const part of document.querySelectorAll(".part")) part.open = true;
  });
  reveal(location.hash);
}

async function unpack(text) {
  const bytes = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Response(stream).arrayBuffer();
}

const signed = (value, digits) => String(+value.toFixed(digits)).replace("-", "\u2212");

// viewer.py describes the data. Voxels are hidden here and not by NiiVue, so that the count
// under the picture is of exactly those drawn.
class Viewer {
  constructor(data) {
    this.data = data;
    for (const name of ["component", "layer", "threshold", "significant", "level", "status"]) {
      this[name] = byId(`viewer-${name}`);
    }
  }

  async start() {
    const { data } = this;
    const canvas = byId("viewer-canvas");
    if (!document.createElement("canvas").getContext("webgl2")) {
      canvas.parentElement.hidden = true;
      this.status.textContent = "This browser has no WebGL 2, which the viewer needs.";
      return false;
    }
    const inside = new Uint8Array(await unpack(data.mask));
    this.locations = [];
    inside.forEach((value, location) => value && this.locations.push(location));
    this.nv = new niivue.Niivue({
      logLevel: "error",
      backColor: [0, 0, 0, 1],
      crosshairColor: [1, 1, 1, 0.45],
      crosshairWidth: 0.8,
      crosshairWidthUnit: "mm",
      crosshairGap: 12,
      fontColor: [0.9, 0.9, 0.9, 1],
      dragAndDropEnabled: false,
      dragMode: niivue.DRAG_MODE.crosshair,
      isRadiologicalConvention: false,
      isNearestInterpolation: true,
      multiplanarShowRender: niivue.SHOW_RENDER.NEVER,
      multiplanarLayout: niivue.MULTIPLANAR_TYPE.ROW,
      sliceType: data.axes.length > 1 ? niivue.SLICE_TYPE.MULTIPLANAR : 2 - data.axes[0],
      loadingText: "",
    });
    await this.nv.attachToCanvas(canvas, false);
    const ramp = (R, G, B) => ({ R, G, B, A: [0, 255, 255, 255], I: [0, 1, 128, 255] });
    this.nv.addColormap("gain", ramp([190, 190, 245, 255], [30, 30, 130, 235], [20, 20, 20, 90]));
    this.nv.addColormap("loss", ramp([30, 30, 40, 170], [70, 70, 150, 235], [175, 175, 230, 255]));
    const background = await niivue.NVImage.new(await unpack(data.background), "brain.nii", "gray");
    Object.assign(background, { cal_min: 0, cal_max: 150 });
    this.nv.addVolume(background);
    this.overlay = await niivue.NVImage.new(await unpack(data.blank), "map.nii", "gain");
    Object.assign(this.overlay, { colormapNegative: "loss", cal_min: 1, cal_max: 2 });
    this.nv.addVolume(this.overlay);
    this.nv.onLocationChange = () => this.describePlace();
    return true;
  }

  get current() {
    return this.data.layers[this.layer.selectedIndex];
  }

  resetThreshold() {
    const { floor, start, criterion } = this.current;
    Object.assign(this.threshold, { min: floor, max: 8 });
    this.threshold.value = start;
    this.significant.disabled = !criterion;
    if (!criterion) this.significant.checked = false;
  }

  async draw(place) {
    const { data, nv, current, overlay } = this;
    const onlySignificant = this.significant.checked;
    const threshold = Number(this.threshold.value);
    const codes = new Int16Array(await unpack(current.maps[this.component.selectedIndex]));
    const values = overlay.img.fill(0);
    let [count, largest, least, height, peak] = [0, 0, Infinity, -Infinity, null];
    codes.forEach((code, index) => {
      const steps = Math.abs(code) >> 1;
      if (onlySignificant ? code % 2 === 0 : steps < Math.round(threshold / data.step)) return;
      const size = steps * data.step;
      values[this.locations[index]] = Math.sign(code) * size;
      count += 1;
      least = Math.min(least, size);
      largest = Math.max(largest, size);
      const own = current.criterion ? Math.abs(code) : code; // a network is its positive part
      if (own > height) [height, peak] = [own, this.locations[index]];
    });
    const low = 0.95 * (onlySignificant && count ? least : threshold);
    Object.assign(overlay, { cal_min: low, cal_max: Math.max(largest, low + 1) });
    if (place === "peak") place = peak === null ? null : this.millimetres(peak);
    if (place) nv.scene.crosshairPos = nv.mm2frac(place);
    nv.updateGLVolume();
    this.describePlace();
    this.threshold.disabled = onlySignificant;
    this.level.textContent = onlySignificant ? "" : `${threshold.toFixed(1)}`;
    const rule = onlySignificant
      ? `at ${current.criterion}`
      : current.criterion
        ? `with |z| of ${threshold.toFixed(1)} or more, uncorrected`
        : `at ${threshold.toFixed(1)} SD or more from zero`;
    const range = count ? `; brightest at ${largest.toFixed(1)}. Warm is positive.` : ".";
    this.status.textContent = `${count.toLocaleString("en-GB")} voxel${count === 1 ? "" : "s"} ${rule}${range}`;
  }

  millimetres(location) {
    const [across, along] = this.data.shape;
    const voxel = [location % across, Math.floor(location / across) % along, Math.floor(location / across / along), 1];
    return this.data.affine.slice(0, 3).map((row) => row.reduce((sum, x, i) => sum + x * voxel[i], 0));
  }

  describePlace() {
    const { overlay } = this;
    const place = [...this.nv.frac2mm(this.nv.scene.crosshairPos, 0, true)].slice(0, 3);
    const voxel = overlay.mm2vox(place);
    const isInside = voxel.every((index, axis) => index >= 0 && index < overlay.dimsRAS[axis + 1]);
    const value = isInside ? overlay.getValue(...voxel) : 0;
    const reading = value ? `: ${this.current.criterion ? "z" : "value"} = ${signed(value, 1)}` : "";
    byId("viewer-place").textContent = `(${place.map((x) => signed(x, 0)).join(", ")}) mm${reading}`;
  }
}

function setUpViewer() {
  const viewer = new Viewer(JSON.parse(byId("viewer-data").textContent));
  let queue = null;
  let waiting = 0;
  // Drawing is asynchronous, so requests take turns, and a slider's stale ones are skipped.
  const show = (place) => {
    const turn = ++waiting;
    queue = (queue ?? viewer.start()).then(async (started) => {
      if (started && (place || turn === waiting)) await viewer.draw(place);
      return started;
    });
  };
  viewer.resetThreshold();
  viewer.component.addEventListener("change", () => show("peak"));
  viewer.layer.addEventListener("change", () => {
    viewer.resetThreshold();
    show("peak");
  });
  viewer.threshold.addEventListener("input", () => show());
  viewer.significant.addEventListener("change", () => show());
  for (const link of document.querySelectorAll("a[data-place]")) {
    link.addEventListener("click", () => {
      viewer.component.value = link.dataset.component;
      viewer.layer.value = link.dataset.layer;
      viewer.significant.checked = false;
      viewer.resetThreshold();
      show(link.dataset.place.split(" ").map(Number));
    });
  }
  byId("viewer").querySelector(".part").addEventListener("toggle", (event) => {
    if (!queue && event.target.open) show("peak");
  });
}

setUpFolds();
setUpTabs();
if (byId("viewer-data")) setUpViewer();
