// Zooming, searching and pointing on the maps that maps.py has drawn. Users' words are only ever set as text.
"use strict";

const DATA = JSON.parse(document.getElementById("map-data").textContent);
const SHADES = DATA.widths.length - 1;
const MOST_ZOOM = 300;
const REACH = { mouse: 10, touch: 22 }; // in pixels: how far from a road one may point
const MOST_LABELS = 14;

function made(parent, name, attributes = {}, text = "") {
  const element = document.createElementNS(parent.namespaceURI, name);
  for (const [key, value] of Object.entries(attributes)) element.setAttribute(key, value);
  element.textContent = text;
  return parent.appendChild(element);
}

const figure = (value) => value.toLocaleString("en", { maximumSignificantDigits: Math.abs(value) < 100 ? 2 : 3 });
const pathOf = (points) => "M" + points.map((value) => value.toFixed(2)).join(" ");

function distanceTo(points, x, y) {
  let least = Infinity;
  for (let i = 0; i + 3 < points.length; i += 2) {
    const [dx, dy] = [points[i + 2] - points[i], points[i + 3] - points[i + 1]];
    const along = ((x - points[i]) * dx + (y - points[i + 1]) * dy) / (dx * dx + dy * dy || 1);
    const part = Math.min(Math.max(along, 0), 1);
    least = Math.min(least, Math.hypot(points[i] + part * dx - x, points[i + 1] + part * dy - y));
  }
  return least;
}

// What the two kinds of map share. A subclass has `count` things, each with its points, name and words.
class Chart {
  constructor(element) {
    this.element = element;
    this.option = DATA.options[element.dataset.option];
    this.svg = element.querySelector(".frame svg");
    this.tip = element.querySelector(".tip");
    ({ width: this.width, height: this.height } = this.svg.viewBox.baseVal);
    [this.zoom, this.x, this.y] = [1, 0, 0]; // `x` and `y` are the corner of the view, in the map's own units.
    this.lit = [];
    this.isPointedAt = false; // whether the tip came from pointing, and not from a search or the table
  }

  start() {
    for (const hidden of this.element.querySelectorAll(".controls, .hint")) hidden.hidden = false;
    this.svg.tabIndex = 0;
    this.listenToControls();
    this.listenToPointers();
    this.listenToTable();
    new ResizeObserver(() => this.draw()).observe(this.svg);
    this.draw();
    return this;
  }

  get pixel() { return this.width / (this.svg.getBoundingClientRect().width || this.width); }
  layer(name) { const found = this.svg.querySelector(name); found.replaceChildren(); return found; }
  inView(points) { return points.map((value, i) => (value - (i % 2 ? this.y : this.x)) * this.zoom); }

  placeOf({ clientX, clientY }) {
    const box = this.svg.getBoundingClientRect();
    return [(clientX - box.left) * this.pixel, (clientY - box.top) * this.pixel];
  }

  moveTo(zoom, x, y) {
    this.zoom = Math.min(Math.max(zoom, 1), MOST_ZOOM);
    const hidden = 1 - 1 / this.zoom;
    this.x = Math.min(Math.max(x, 0), this.width * hidden);
    this.y = Math.min(Math.max(y, 0), this.height * hidden);
    this.tip.hidden = true;
    this.draw();
  }

  // The point of the map that is at `from` in the view goes to `to`.
  zoomBy(factor, from = [this.width / 2, this.height / 2], to = from) {
    const zoom = Math.min(Math.max(this.zoom * factor, 1), MOST_ZOOM);
    this.moveTo(zoom, this.x + from[0] / this.zoom - to[0] / zoom, this.y + from[1] / this.zoom - to[1] / zoom);
  }

  draw() {
    this.scale = this.pixel;
    this.svg.classList.toggle("zoomed", this.zoom > 1);
    this.svg.querySelector(".moving").setAttribute("transform", `scale(${this.zoom}) translate(${-this.x} ${-this.y})`);
    this.drawThings(this.layer(".drawn"));
    this.light(this.lit);
  }

  light(things) {
    const layer = this.layer(".lit");
    for (const at of (this.lit = things)) this.outline(layer, at);
  }

  say(lines, [x, y], isPointedAt = false) {
    this.isPointedAt = isPointedAt;
    this.tip.replaceChildren();
    for (const line of lines) made(this.tip, "div", {}, line);
    this.tip.hidden = false;
    this.tip.style.left = 0;
    const [left, top, room] = [x / this.scale, y / this.scale, this.width / this.scale - this.tip.offsetWidth];
    const above = top - this.tip.offsetHeight - 16;
    this.tip.style.left = `${Math.max(Math.min(left + 12, room), 0)}px`;
    this.tip.style.top = `${above < 0 ? top + 16 : above}px`;
  }

  point(event) {
    const place = this.placeOf(event);
    let [best, least] = [-1, (REACH[event.pointerType] ?? REACH.mouse) * this.scale];
    for (let at = 0; at < this.count; at++) {
      const distance = this.distance(at, ...place);
      if (distance < least) [best, least] = [at, distance];
    }
    this.light(best < 0 ? [] : [best]);
    if (best < 0) this.tip.hidden = true;
    else this.say(this.words(best), place, true);
  }

  middle(at) {
    const points = this.points(at), i = 2 * Math.floor((points.length / 2 - 1) / 2), j = Math.min(i + 2, points.length - 2);
    return [(points[i] + points[j]) / 2, (points[i + 1] + points[j + 1]) / 2];
  }

  // Zoom to some things, light them up, and give the figures of the first.
  show(things) {
    const box = [Infinity, Infinity, -Infinity, -Infinity];
    for (const at of things) {
      this.shape(at).forEach((value, i) => {
        box[i % 2] = Math.min(box[i % 2], value);
        box[2 + (i % 2)] = Math.max(box[2 + (i % 2)], value);
      });
    }
    const share = Math.max((box[2] - box[0]) / this.width, (box[3] - box[1]) / this.height);
    const zoom = Math.max(Math.min(0.6 / share, Math.sqrt(this.count) / 8), 1);
    this.moveTo(zoom, (box[0] + box[2] - this.width / zoom) / 2, (box[1] + box[3] - this.height / zoom) / 2);
    this.light(things);
    this.say(this.words(things[0]), this.middle(things[0]));
  }

  find(text) {
    const wanted = text.trim().toLowerCase();
    if (!wanted) return;
    const every = [...Array(this.count).keys()], names = (at) => this.names(at).map((name) => name.toLowerCase());
    let found = every.filter((at) => names(at).includes(wanted));
    if (!found.length) found = every.filter((at) => names(at)[0].includes(wanted));
    if (found.length) return this.show(found.sort((a, b) => this.size(b) - this.size(a)));
    this.light([]);
    this.say([`Nothing on this map is called ${text}`], [0, 0]);
  }

  listenToControls() {
    const named = (name) => this.element.querySelector(`[name=${name}]`);
    named("in").onclick = () => this.zoomBy(2);
    named("out").onclick = () => this.zoomBy(1 / 2);
    named("all").onclick = () => this.moveTo(1, 0, 0);
    const search = this.element.querySelector("input");
    search.onchange = () => this.find(search.value);
    search.onfocus = () => {
      const names = new Set([...Array(this.count).keys()].map((at) => this.names(at)[0]).filter(Boolean));
      if (!search.list.children.length) for (const name of [...names].sort()) made(search.list, "option", { value: name });
    };
    this.svg.onkeydown = (event) => {
      const step = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] }[event.key];
      const factor = { "+": 2, "=": 2, "-": 1 / 2 }[event.key];
      if (event.ctrlKey || event.metaKey || !(factor || (step && this.zoom > 1))) return;
      event.preventDefault();
      this.zoomBy(factor ?? 1, step?.map((way) => (way * this.width) / 5), step && [0, 0]);
    };
  }

  // One finger and the bare wheel are left to the page, so that it scrolls past the map.
  listenToPointers() {
    const svg = this.svg;
    let held = null; // where the mouse button, or the middle of two fingers, last was
    svg.onpointerdown = (event) => { held = event.pointerType == "mouse" ? this.placeOf(event) : held; };
    svg.onpointermove = (event) => {
      if (event.pointerType != "mouse") return;
      if (held && event.buttons && this.zoom > 1) this.zoomBy(1, held, (held = this.placeOf(event)));
      else this.point(event);
    };
    svg.onpointerup = (event) => { if (event.isPrimary && !fingers) this.point(event); };
    svg.onpointerleave = (event) => {
      if (event.pointerType != "mouse" || !this.isPointedAt) return;
      this.light([]);
      this.tip.hidden = true;
    };
    svg.addEventListener("wheel", (event) => {
      if (!event.ctrlKey && !event.metaKey) return;
      event.preventDefault();
      this.zoomBy(2 ** -Math.max(Math.min(event.deltaY / 100, 1), -1), this.placeOf(event));
    }, { passive: false });
    let fingers = 0; // their distance apart, while there are two
    const pinch = (event) => {
      if (event.touches.length != 2) return (fingers = 0);
      event.preventDefault();
      const [a, b] = [...event.touches].map((touch) => this.placeOf(touch));
      const [middle, apart] = [[(a[0] + b[0]) / 2, (a[1] + b[1]) / 2], Math.hypot(a[0] - b[0], a[1] - b[1])];
      if (fingers) this.zoomBy(apart / fingers, held, middle);
      [held, fingers] = [middle, apart];
    };
    for (const kind of ["touchstart", "touchmove", "touchend"]) svg.addEventListener(kind, pinch, { passive: false });
  }

  // Each row of the ranked table gets a button, which shows its road or zone on the map.
  listenToTable() {
    for (const row of this.element.closest("section").querySelectorAll("tr[data-place]")) {
      const words = row.cells[0].textContent;
      row.cells[0].replaceChildren();
      made(row.cells[0], "button", { type: "button" }, words).onclick = () => {
        this.element.scrollIntoView({ block: "nearest" });
        this.show([Number(row.dataset.place)]);
      };
    }
  }
}

class FlowChart extends Chart {
  constructor(element) {
    super(element);
    this.plane = DATA.planes[this.option.plane];
    this.count = this.plane.lines.length;
    [this.period, this.colours] = ["period", "scale"].map((name) => element.querySelector(`[name=${name}]`));
    for (const select of [this.period, this.colours].filter(Boolean)) select.onchange = () => this.recolour();
    this.recolour(false);
  }

  recolour(redraws = true) {
    this.view = this.option.views[this.period?.selectedIndex ?? 0];
    this.shades = [...this.view[this.colours.value]].map((digit) => digit - SHADES);
    const key = this.element.querySelector(".shades");
    key.replaceChildren();
    const scale = this.colours.value == "share" ? "share" : this.period?.selectedIndex ? "period" : "day";
    for (const [shade, words] of DATA.keys[scale]) made(made(key, "li"), "i", { class: `flow${shade}` }).after(words);
    if (redraws) this.moveTo(this.zoom, this.x, this.y);
  }

  shape(at) { return this.plane.lines[at]; }
  size(at) { return Math.abs(this.view.change[at]); }
  names(at) { return [this.plane.names[at], this.plane.ids[at], `link ${this.plane.ids[at]}`]; }
  thickness(at) { return DATA.widths[Math.abs(this.shades[at])]; }

  // How far a link lies to the right of its road, in pixels. Parallel links lie side by side.
  offset(at) {
    const inside = this.plane.inside[at];
    return this.thickness(at) / 2 + (inside === undefined ? 0.3 : this.offset(inside) + this.thickness(inside) / 2 + 2);
  }

  points(at) {
    const line = this.inView(this.shape(at));
    const [dx, dy] = [line.at(-2) - line[0], line.at(-1) - line[1]];
    const aside = (this.offset(at) * this.scale) / (Math.hypot(dx, dy) || 1);
    return line.map((value, i) => value + aside * (i % 2 ? dx : -dy));
  }

  // A coloured link is drawn over a grey one, and so wins a near tie.
  distance(at, x, y) { return distanceTo(this.points(at), x, y) - (this.shades[at] ? 0.5 : 0) * this.scale; }

  outline(layer, at) { made(layer, "path", { d: pathOf(this.points(at)), "stroke-width": this.thickness(at) + 2 }); }

  drawThings(layer) {
    const paths = new Map();
    const coloured = [...this.shades.keys()].filter((at) => this.shades[at]).sort((a, b) => this.size(a) - this.size(b));
    for (const at of coloured) paths.set(this.shades[at], (paths.get(this.shades[at]) ?? "") + pathOf(this.points(at)));
    for (const [shade, d] of [...paths].sort(([a], [b]) => Math.abs(a) - Math.abs(b))) {
      made(layer, "path", { class: `flow${shade}`, "stroke-width": DATA.widths[Math.abs(shade)], d });
    }
    this.label(coloured.reverse().concat(this.zoom > 3 ? [...this.shades.keys()] : []));
  }

  // The names of the first of these streets that are in view, as long as they keep clear of each other.
  label(links) {
    const [layer, placed, size] = [this.layer(".labels"), new Map(), 12 * this.scale];
    for (const at of links) {
      const name = this.plane.names[at];
      if (!name || placed.has(name)) continue;
      const [x, y] = this.middle(at), half = 0.3 * size * name.length;
      const isClear = ([a, b, other]) => Math.abs(a - x) > half + other + size || Math.abs(b - y) > 2.5 * size;
      if (x < half || x > this.width - half || y < 2 * size || y > this.height || ![...placed.values()].every(isClear)) continue;
      made(layer, "text", { x, y: y - size / 2, "font-size": size, "stroke-width": size / 4 }, name);
      if (placed.set(name, [x, y, half]).size >= MOST_LABELS) break;
    }
  }

  words(at) {
    const [before, change, link] = [this.view.before[at], this.view.change[at], `Link ${this.plane.ids[at]}`];
    const share = before > Math.abs(change) / 100 ? `, or ${figure(Math.abs((100 * change) / before))}%` : "";
    const bearing = this.plane.bearings[at];
    const doubt = this.view.isNoise[at] == "1" ? ", which could be chance" : "";
    return [
      this.plane.names[at] || link,
      `${this.plane.names[at] ? `${link}, from` : "From"} node ${this.plane.ends[at]}${bearing && `, ${bearing}`}`,
      `${figure(before)} ${DATA.unit} before, and ${figure(Math.max(before + change, 0))} after`,
      change ? `${change > 0 ? "Rises" : "Falls"} by ${figure(Math.abs(change))}${share}${doubt}` : "No change",
      ...(this.view.prices[at] ?? []),
    ];
  }
}

class ZoneChart extends Chart {
  get count() { return this.option.zones.length; }
  shape(at) { return this.option.zones[at].slice(0, 2); }
  points(at) { return this.inView(this.shape(at)); }
  size(at) { return this.option.zones[at][2]; }
  radius(at) { return this.size(at) * Math.sqrt(this.scale); }
  words(at) { return this.option.zoneWords[at]; }
  names(at) { return [this.words(at)[0], this.words(at)[0].replace(/^Zone /, "")]; }
  distance(at, x, y) { const [a, b] = this.points(at); return Math.hypot(a - x, b - y) - this.radius(at) / 2; }
  outline(layer, at) { const [cx, cy] = this.points(at); return made(layer, "circle", { cx, cy, r: this.radius(at) }); }

  drawThings(layer) {
    this.option.zones.forEach(([, , , shade], at) => this.outline(layer, at).setAttribute("class", `zone${shade}`));
  }
}

for (const element of document.querySelectorAll(".map")) {
  element.chart = new (element.dataset.kind == "flow" ? FlowChart : ZoneChart)(element).start();
}
