// The map: markers, routes, closed roads and isochrones. Points are [x, y], as the server has them.

import { Roads } from "./roads.js";

export const ROUTE_COLOURS = ["#0072b2", "#009e73", "#cc79a7"];
const [CLICK_PIXELS, THICK_PIXELS] = [10, 6];
const STEPS = { ArrowLeft: [-12, 0], ArrowRight: [12, 0], ArrowUp: [0, -12], ArrowDown: [0, 12] };

const toLatLng = ([x, y]) => L.latLng(y, x);
const toXy = ({ lng, lat }) => [lng, lat];

export class RoadMap {
  // `on` has the functions to call: click(xy, withinMetres), drag(end, xy) and move(view).
  constructor(about, on) {
    const crs = about.geographic ? L.CRS.EPSG3857 : L.CRS.Simple;
    const zooms = about.geographic ? { minZoom: 2, maxZoom: 19 } : { minZoom: -12, maxZoom: 3 };
    this.map = L.map("map", { crs, ...zooms, attributionControl: false, doubleClickZoom: false, fadeAnimation: false });
    this.on = on;
    this.markers = {};
    this.layers = {};
    this.bounds = L.latLngBounds(about.bounds.map(toLatLng));
    this.roads = new Roads(about.centre, crs).addTo(this.map);
    if (about.tiles) L.tileLayer(about.tiles, { maxZoom: 19, opacity: 0.55 }).addTo(this.map);
    for (const [name, zIndex] of [["areas", 300], ["effects", 350], ["routes", 400], ["tour", 420], ["closed", 450], ["events", 460]]) {
      this.map.createPane(name).style.zIndex = zIndex;
      this.layers[name] = L.layerGroup().addTo(this.map);
    }
    this.map.on("click", ({ latlng }) => this.click(latlng));
    this.map.on("keydown", ({ originalEvent: { key, target } }) => {
      if (key === "Enter" && target === this.map.getContainer()) this.click(this.map.getCenter());
    });
    // The cross that shows where Enter clicks is of no use with a mouse.
    for (const type of ["keydown", "pointerdown"]) {
      addEventListener(type, () => this.map.getContainer().classList.toggle("keyboard", type === "keydown"), true);
    }
    this.map.on("moveend", () => {
      const { lat, lng } = this.map.getCenter();
      on.move([lat.toFixed(5), lng.toFixed(5), this.map.getZoom()].join());
    });
  }

  click(latlng) {
    const beside = this.map.layerPointToLatLng(this.map.latLngToLayerPoint(latlng).add([CLICK_PIXELS, 0]));
    this.on.click(toXy(latlng), this.map.distance(latlng, beside));
  }

  // The nearest place on some lines, if `xy` looks to be on one. A thick line hides its neighbours.
  onLines(xy, lines) {
    const toPixel = (point) => this.map.project(toLatLng(point));
    const clicked = toPixel(xy);
    let [nearest, least] = [null, THICK_PIXELS];
    for (const line of lines) {
      for (let i = 1; i < line.length; i++) {
        const place = L.LineUtil.closestPointOnSegment(clicked, toPixel(line[i - 1]), toPixel(line[i]));
        if (place.distanceTo(clicked) < least) [nearest, least] = [place, place.distanceTo(clicked)];
      }
    }
    return nearest && toXy(this.map.unproject(nearest));
  }

  // The direction in which a line runs where it is nearest to `xy`, clockwise from north.
  bearingOn(xy, line) {
    const [clicked, ...pixels] = [xy, ...line].map((point) => this.map.project(toLatLng(point)));
    const gaps = pixels.slice(1).map((end, i) => L.LineUtil.pointToSegmentDistance(clicked, pixels[i], end));
    const nearest = gaps.indexOf(Math.min(...gaps));
    const { x, y } = pixels[nearest + 1].subtract(pixels[nearest]);
    return Math.round((Math.atan2(x, -y) * 180) / Math.PI + 360) % 360;
  }

  hasMarker(end) {
    return end in this.markers && this.map.hasLayer(this.markers[end]);
  }

  setView(view) {
    const [lat, lng, zoom] = view.split(",").map(Number);
    if ([lat, lng, zoom].every(Number.isFinite)) this.map.setView([lat, lng], zoom, { animate: false });
    else this.map.fitBounds(this.bounds, { padding: [24, 24], animate: false });
  }

  showMarker(end, xy) {
    if (!xy) return this.markers[end]?.remove();
    this.markers[end] ??= this.newMarker(end);
    this.markers[end].setLatLng(toLatLng(xy)).addTo(this.map);
    const shown = Object.values(this.markers).filter((marker) => this.map.hasLayer(marker));
    if (!this.map.getBounds().contains(toLatLng(xy)) && this.follows) {
      const bounds = L.latLngBounds(shown.map((marker) => marker.getLatLng()));
      this.map.fitBounds(bounds, { padding: [48, 48], maxZoom: this.map.getZoom() });
    }
  }

  // Bring a line into view, unless it fills a good part of the view already.
  fit(line) {
    const bounds = L.latLngBounds(line.map(toLatLng));
    const tooFar = this.map.getBoundsZoom(bounds, false, [80, 80]) > this.map.getZoom() + 1;
    if (tooFar || !this.map.getBounds().contains(bounds)) this.map.fitBounds(bounds, { padding: [40, 40], animate: false });
  }

  newMarker(end) {
    const [html, title] = end === "from" ? ["A", "Origin"] : ["B", "Destination"];
    const icon = L.divIcon({ html, className: `pin ${end}`, iconSize: [28, 28] });
    const marker = L.marker([0, 0], { icon, draggable: true, title: `${title}: drag it, or use the arrow keys` });
    const moved = () => this.on.drag(end, toXy(marker.getLatLng()));
    marker.on("dragend", moved);
    marker.on("keydown", ({ originalEvent }) => {
      if (!(originalEvent.key in STEPS)) return;
      L.DomEvent.stop(originalEvent);
      const pixel = this.map.latLngToLayerPoint(marker.getLatLng()).add(STEPS[originalEvent.key]);
      marker.setLatLng(this.map.layerPointToLatLng(pixel));
    });
    marker.on("keyup", ({ originalEvent }) => originalEvent.key in STEPS && moved());
    return marker;
  }

  addLine(pane, line, style) {
    L.polyline(line.map(toLatLng), { pane, interactive: false, ...style }).addTo(this.layers[pane]);
  }

  showRoutes(routes, chosen) {
    this.layers.routes.clearLayers();
    if (routes[chosen]?.risk.share) this.addLine("routes", routes[chosen].risk.line, { color: "#f0b400", weight: 16, className: "risk" });
    for (const rank of [...routes.keys()].sort((a, b) => (a === chosen) - (b === chosen))) {
      const weight = rank === chosen ? 6 : 3.5;
      this.addLine("routes", routes[rank].line, { color: "#fff", weight: weight + 3 });
      this.addLine("routes", routes[rank].line, { color: ROUTE_COLOURS[rank], weight, className: "route" });
    }
  }

  showClosed(roads) {
    this.layers.closed.clearLayers();
    for (const line of roads.flatMap((road) => road.lines)) {
      this.addLine("closed", line, { color: "#000", weight: 10, className: "closed" });
      this.addLine("closed", line, { color: "#fff", weight: 5, dashArray: "5 5", lineCap: "butt" });
    }
  }

  // `html` is parsed as markup, so it must never come from the server.
  addPin(layer, xy, html, kind) {
    const icon = L.divIcon({ html, className: `pin ${kind}`, iconSize: [22, 22] });
    L.marker(toLatLng(xy), { icon, interactive: false, keyboard: false }).addTo(this.layers[layer]);
  }

  showEvents(events) {
    this.layers.events.clearLayers();
    for (const { location, kind } of events) if (location) this.addPin("events", location, "!", kind === "incident" ? "incident" : "works");
  }

  showEffects({ queues, detours }) {
    this.layers.effects.clearLayers();
    for (const line of detours) this.addLine("effects", line, { color: "#56b4e9", weight: 12, opacity: 0.6, className: "detour" });
    for (const line of queues) this.addLine("effects", line, { color: "#d7191c", weight: 12, opacity: 0.8, className: "queue" });
  }

  showTour(lines) {
    this.layers.tour.clearLayers();
    for (const line of lines) this.addLine("tour", line, { color: "#5e4fa2", weight: 4, className: "leg" });
    lines.slice(0, -1).forEach((line, n) => this.addPin("tour", line.at(-1), String(n + 1), "stop"));
  }

  showAreas(areas) {
    this.layers.areas.clearLayers();
    const style = { color: "#5e4fa2", weight: 0.8, fillOpacity: 0.14, className: "area" };
    for (const { geometry } of areas) {
      L.geoJSON(geometry, { pane: "areas", interactive: false, style }).addTo(this.layers.areas);
    }
  }
}
