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

// A link into a folded part opens it first. Printing opens every fold, and closes them again.
function setUpFolds() {
  const reveal = (hash) => {
    const part = byId(hash.slice(1).split("?")[0])?.closest("section")?.querySelector(".part");
    if (part) part.open = true;
  };
  document.addEventListener("click", (event) => {
    const link = event.target.closest('a[href^="#"]');
    if (link) reveal(link.hash);
  }, true);
  addEventListener("hashchange", () => reveal(location.hash));
  addEventListener("beforeprint", () => {
    const folded = document.querySelectorAll("section:not(#viewer) details:not([open])");
    for (const fold of folded) fold.open = true;
    addEventListener("afterprint", () => folded.forEach((fold) => (fold.open = false)), { once: true });
  });
  reveal(location.hash);
}

// Put a row of controls after an element. Each is [tag, words, what a click does].
function addTools(element, ...tools) {
  const row = Object.assign(document.createElement("div"), { className: "tools" });
  for (const [tag, textContent, act] of tools) {
    const control = Object.assign(document.createElement(tag), { textContent });
    if (tag === "a") control.href = "#";
    control.addEventListener("click", (event) => act(control, event));
    row.append(control);
  }
  element.after(row);
}

async function savePng(image, name) {
  const drawing = Object.assign(new Image(), { src: image.src });
  await drawing.decode();
  const [width, height] = ["width", "height"].map((side) => (image.getAttribute(side) * 300) / 140);
  const canvas = Object.assign(document.createElement("canvas"), { width, height });
  canvas.getContext("2d").drawImage(drawing, 0, 0, width, height);
  const href = URL.createObjectURL(await new Promise((resolve) => canvas.toBlob(resolve)));
  Object.assign(document.createElement("a"), { href, download: `${name}.png` }).click();
}

function setUpSaving() {
  for (const image of document.querySelectorAll("img[data-file]")) {
    const { file } = image.dataset;
    const asSvg = (link) => {
      const svg = decodeURIComponent(image.src.slice(image.src.indexOf(",") + 1));
      link.href = URL.createObjectURL(new Blob([svg], { type: "image/svg+xml" }));
    };
    addTools(image.closest(".figure"), ["a", "Save as SVG", asSvg], ["button", "Save as PNG", () => savePng(image, file)]);
    image.closest(".figure").nextSibling.firstChild.download = `${file}.svg`;
  }
}

const wordsOf = (element) => element.innerText.trim().replace(/\s+/g, " ");

// A spreadsheet would run a label such as =A1 as a formula, so it gets an apostrophe.
function asTsv(table) {
  const cellOf = (cell) => (cell.matches(".text") ? wordsOf(cell).replace(/^[-=+@"]/, "'$&") : wordsOf(cell).replaceAll("−", "-"));
  return [...table.rows].map((row) => [...row.cells].map(cellOf).join("\t")).join("\n");
}

function copy(button, text) {
  const words = (button.dataset.words ??= button.textContent);
  const say = (outcome) => {
    button.textContent = outcome;
    setTimeout(() => (button.textContent = words), 2000);
  };
  const refused = () => say("The browser refused: select the text to copy it");
  if (navigator.clipboard) navigator.clipboard.writeText(text).then(() => say("Copied"), refused);
  else refused();
}

function setUpCopying() {
  for (const table of document.querySelectorAll("main table")) {
    addTools(table.parentElement, ["button", "Copy table", (button) => copy(button, asTsv(table))]);
  }
  for (const text of document.querySelectorAll(".prose p, .sentence, .finding li > p, .remarks, .references, .stated")) {
    addTools(text, ["button", "Copy text", (button) => copy(button, text.innerText.trim())]);
  }
}

// What is wider than the screen scrolls, and must be within reach of the keyboard.
function setUpScrolling() {
  const observer = new ResizeObserver((entries) => {
    for (const { target } of entries) {
      const overflows = target.scrollWidth > target.clientWidth || target.scrollHeight > target.clientHeight;
      if (overflows) target.tabIndex = 0;
      else target.removeAttribute("tabindex");
      target.classList.toggle("wide", target.scrollWidth > target.clientWidth);
    }
  });
  for (const box of document.querySelectorAll(".figure, .scroll")) observer.observe(box);
}

setUpFolds();
setUpTabs();
setUpSaving();
setUpCopying();
setUpScrolling();
