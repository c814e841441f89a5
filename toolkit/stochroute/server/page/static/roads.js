// The road network, drawn on canvas tiles. A city has too many lines for Leaflet's own vectors.

// Each colour is for speeds from this percentage of the free speed.
export const SPEED_CLASSES = [[85, "#aab2bb"], [70, "#e9b93a"], [55, "#f08a32"], [35, "#b2321c"], [0, "#4a0d18"]];
// By class of road, from motorways to service roads.
const WIDTHS = [2.6, 2.3, 2, 1.7, 1.3, 0.8, 0.6];
// The smallest classes are left out where they would take both a tile and the whole map over these.
const [MOST_PER_TILE, MOST_IN_ALL] = [4000, 30_000];
const FRAME_MS = 10;

export class Roads extends L.GridLayer {
  constructor(packed, centre, crs) {
    super({ minZoom: -Infinity, updateWhenZooming: false, zIndex: 2 });
    const count = new Int32Array(packed, 0, 1)[0];
    this.start = new Int32Array(packed, 4, count + 1);
    const xy = new Float32Array(packed, 4 * (count + 2), 2 * this.start[count]);
    this.kind = new Uint8Array(packed, xy.byteOffset + xy.byteLength, count);
    this.colour = new Uint8Array(count);
    this.points = new Float64Array(xy.length); // in pixels at zoom 0
    this.boxes = new Float64Array(4 * count);
    this.stale = new Set();
    this.crs = crs;
    for (let line = 0; line < count; line++) {
      const box = [Infinity, Infinity, -Infinity, -Infinity];
      for (let i = 2 * this.start[line]; i < 2 * this.start[line + 1]; i += 2) {
        const { x, y } = crs.latLngToPoint({ lng: centre[0] + xy[i], lat: centre[1] + xy[i + 1] }, 0);
        this.points[i] = x;
        this.points[i + 1] = y;
        box[0] = Math.min(box[0], x);
        box[1] = Math.min(box[1], y);
        box[2] = Math.max(box[2], x);
        box[3] = Math.max(box[3], y);
      }
      this.boxes.set(box, 4 * line);
    }
    this.tiles = new Map();
    this.on("tileunload", ({ tile }) => {
      this.tiles.delete(tile);
      this.stale.delete(tile);
    });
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

  linesIn(place, scale) {
    const [left, top] = [place.x, place.y].map((n) => (256 * n - 4) / scale);
    const [right, bottom] = [left + 264 / scale, top + 264 / scale];
    const { boxes, kind } = this;
    const lines = [];
    for (let line = 0, i = 0; line < kind.length; line++, i += 4) {
      if (boxes[i] <= right && boxes[i + 2] >= left && boxes[i + 1] <= bottom && boxes[i + 3] >= top) lines.push(line);
    }
    return lines;
  }

  // The smallest class of road to draw, and how thick. One zoom has one style, so tiles match.
  styleAt(zoom) {
    this.styles ??= new Map();
    if (!this.styles.has(zoom)) {
      const scale = this.crs.scale(zoom) / this.crs.scale(0);
      const counts = new Map();
      let drawn = 0;
      let smallest = 0;
      let total = 0;
      for (let kind = 0; kind < WIDTHS.length; kind++) {
        let most = 0;
        for (let line = 0; line < this.kind.length; line++) {
          if (this.kind[line] !== kind) continue;
          const tile = Math.floor((this.boxes[4 * line] * scale) / 256) * 2 ** 26 + Math.floor((this.boxes[4 * line + 1] * scale) / 256);
          counts.set(tile, (counts.get(tile) ?? 0) + 1);
          total++;
          most = Math.max(most, counts.get(tile));
        }
        if (drawn && most > MOST_PER_TILE && total > MOST_IN_ALL) break;
        [drawn, smallest] = [Math.max(drawn, most), kind];
      }
      const crowded = smallest < WIDTHS.length - 1 || drawn > 1000;
      this.styles.set(zoom, { scale, smallest, thickness: drawn > MOST_PER_TILE ? 0.6 : crowded ? 0.8 : drawn > 250 ? 1.3 : 2.2 });
    }
    return this.styles.get(zoom);
  }

  draw(tile, place) {
    const { scale, smallest, thickness } = this.styleAt(place.z);
    const { points, start } = this;
    const [left, top] = [256 * place.x, 256 * place.y];
    const paths = []; // small roads first, and slow ones over quick ones
    for (const line of this.linesIn(place, scale)) {
      if (this.kind[line] > smallest) continue;
      const path = (paths[(WIDTHS.length - 1 - this.kind[line]) * SPEED_CLASSES.length + this.colour[line]] ??= new Path2D());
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
