// The road network, drawn on canvas tiles. A city has too many lines for Leaflet's own vectors.

// Each colour is for speeds from this percentage of the free speed.
export const SPEED_CLASSES = [[85, "#aab2bb"], [70, "#e9b93a"], [55, "#f08a32"], [35, "#b2321c"], [0, "#4a0d18"]];
// By class of road, from motorways to service roads.
const WIDTHS = [2.6, 2.3, 2, 1.7, 1.3, 0.8, 0.6];
// The smallest classes are left out where they would ink more than this share of the busiest tile.
const MOST_INK = 0.45;
const FEW_LINES = 3000; // a map with no more than these is always drawn whole
const FRAME_MS = 10;

export class Roads extends L.GridLayer {
  constructor(centre, crs) {
    super({ minZoom: -Infinity, updateWhenZooming: false, zIndex: 2 });
    Object.assign(this, { centre, crs, stale: new Set(), styles: new Map() });
    // Points are in pixels at zoom 0. The lines come sorted by their kind.
    Object.assign(this, { start: [0], kind: [], colour: [], points: [], boxes: [], lengths: [] });
    this.tiles = new Map();
    this.on("tileunload", ({ tile }) => {
      this.tiles.delete(tile);
      this.stale.delete(tile);
    });
  }

  add(packed) {
    const count = new Int32Array(packed, 0, 1)[0];
    const start = new Int32Array(packed, 4, count + 1);
    const xy = new Float32Array(packed, 4 * (count + 2), 2 * start[count]);
    const kind = new Uint8Array(packed, xy.byteOffset + xy.byteLength, count);
    const { points, centre, crs } = this;
    for (let line = 0; line < count; line++) {
      let [left, top, right, bottom, length] = [Infinity, Infinity, -Infinity, -Infinity, 0];
      for (let i = 2 * start[line]; i < 2 * start[line + 1]; i += 2) {
        const { x, y } = crs.latLngToPoint({ lng: centre[0] + xy[i], lat: centre[1] + xy[i + 1] }, 0);
        if (left < Infinity) length += Math.hypot(x - points[points.length - 2], y - points[points.length - 1]);
        points.push(x, y);
        left = Math.min(left, x);
        top = Math.min(top, y);
        right = Math.max(right, x);
        bottom = Math.max(bottom, y);
      }
      this.start.push(points.length / 2);
      this.boxes.push(left, top, right, bottom);
      this.lengths.push(length);
      this.kind.push(kind[line]);
    }
    this.styles.clear();
    this.drawSoon(this.tiles.keys());
  }

  createTile(place) {
    const tile = document.createElement("canvas");
    tile.width = tile.height = Math.round(256 * devicePixelRatio);
    this.tiles.set(tile, place);
    this.drawSoon([tile]);
    return tile;
  }

  setSpeeds(percentages) {
    this.colour = percentages.map((speed) => SPEED_CLASSES.findIndex(([least]) => speed >= least));
    this.drawSoon(this.tiles.keys());
  }

  // A few tiles in each frame, so that dragging never waits for the whole map.
  drawSoon(tiles) {
    for (const tile of tiles) this.stale.add(tile);
    this.frame ??= requestAnimationFrame(() => {
      const until = performance.now() + FRAME_MS;
      for (const tile of this.stale) {
        this.stale.delete(tile);
        this.draw(tile, this.tiles.get(tile));
        if (performance.now() > until) break;
      }
      this.frame = null;
      if (this.stale.size) this.drawSoon([]);
    });
  }

  linesIn(place, scale, smallest) {
    const [left, top] = [place.x, place.y].map((n) => (256 * n - 4) / scale);
    const [right, bottom] = [left + 264 / scale, top + 264 / scale];
    const { boxes, kind } = this;
    const lines = [];
    for (let line = 0, i = 0; kind[line] <= smallest; line++, i += 4) {
      if (boxes[i] <= right && boxes[i + 2] >= left && boxes[i + 1] <= bottom && boxes[i + 3] >= top) lines.push(line);
    }
    return lines;
  }

  // The smallest class of road to draw, and how thick. One zoom has one style, so tiles match.
  styleAt(zoom) {
    if (!this.styles.has(zoom)) {
      const { boxes, kind, lengths } = this;
      const scale = this.crs.scale(zoom) / this.crs.scale(0);
      const inked = new Map();
      let [most, ink, smallest] = [0, 0, -1];
      for (let line = 0; line < kind.length; line++) {
        const tile = Math.floor((boxes[4 * line] * scale) / 256) * 2 ** 26 + Math.floor((boxes[4 * line + 1] * scale) / 256);
        const share = (inked.get(tile) ?? 0) + (Math.min(lengths[line] * scale, 256) * WIDTHS[kind[line]]) / 256 ** 2;
        inked.set(tile, share);
        most = Math.max(most, share);
        if (smallest >= 0 && most > MOST_INK && kind.length > FEW_LINES) break;
        if (kind[line + 1] !== kind[line]) [ink, smallest] = [most, kind[line]];
      }
      this.styles.set(zoom, { scale, smallest, thickness: Math.min(Math.max(0.3 / ink, 0.6), 2.2) });
    }
    return this.styles.get(zoom);
  }

  draw(tile, place) {
    const { scale, smallest, thickness } = this.styleAt(place.z);
    const { points, start } = this;
    const [left, top] = [256 * place.x, 256 * place.y];
    const paths = []; // small roads first, and slow ones over quick ones
    for (const line of this.linesIn(place, scale, smallest)) {
      const path = (paths[(WIDTHS.length - 1 - this.kind[line]) * SPEED_CLASSES.length + (this.colour[line] ?? 0)] ??= new Path2D());
      const [first, last] = [2 * start[line], 2 * start[line + 1] - 2];
      let [atX, atY] = [points[first] * scale - left, points[first + 1] * scale - top];
      path.moveTo(atX, atY);
      for (let i = first + 2; i <= last; i += 2) {
        const [x, y] = [points[i] * scale - left, points[i + 1] * scale - top];
        if (i === last || Math.abs(x - atX) + Math.abs(y - atY) > 2) path.lineTo((atX = x), (atY = y));
      }
    }
    const pen = tile.getContext("2d");
    pen.setTransform(tile.width / 256, 0, 0, tile.width / 256, 0, 0);
    pen.clearRect(0, 0, 256, 256);
    pen.lineJoin = "bevel";
    paths.forEach((path, index) => {
      pen.lineWidth = thickness * WIDTHS.at(-1 - Math.floor(index / SPEED_CLASSES.length));
      pen.strokeStyle = SPEED_CLASSES[index % SPEED_CLASSES.length][1];
      pen.stroke(path);
    });
  }
}
