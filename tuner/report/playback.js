// The report's playback of one simulated case: the spacecraft, the Earth and a time strip, on plain 2D canvases.
//
// playback.py packs the data, and keyframes.py checks the interpolation that is repeated here. A quaternion has its
// scalar last and takes inertial vectors into body axes. View axes are right, up and toward the viewer, and the
// projection is orthographic. This file is included as a template, so it must hold none of Jinja's delimiters.
(() => {
  "use strict";

  const DEGREE_RAD = Math.PI / 180;
  const INTERPOLATION = { shortest: 0, byRates: 1, none: 2 };
  // A box looks alike every 90 deg, so from 45 deg between two pictures it would seem to turn backward.
  const MOST_RAD_PER_PICTURE = 30 * DEGREE_RAD;
  const AUTOMATIC_RAD_PER_S = 150 * DEGREE_RAD; // on the screen
  const LONGEST_PICTURE_S = 0.1; // After a longer wait the playback falls behind, and does not jump.
  const WIDTH_PX = 1040;
  const HEIGHT_PX = 480;
  const BODY_RADIUS = 0.68; // of the sphere that holds the box and its faces, where an arrow is about 1 long
  const FRAME_TITLES = {
    inertial: "Inertial frame; the ring is parallel to the equator",
    orbit: "Orbit frame; the ring is the local horizontal",
    laboratory: "Laboratory frame; the ring is level",
  };
  const COLOURS = {
    ink: "#1d2630",
    quiet: "#5d6873",
    grid: "#d5dbe1",
    axes: ["#b5482a", "#23804f", "#1f6fb2"],
    sun: "#d98a00",
    field: "#12909f",
    earth: "#3d6a94",
    target: "#a12fb0",
    cone: "#6f8f3a",
    alarm: "#d81e12",
    modes: ["#1f6fb2", "#e08a1e", "#2e9b62", "#8f5bb5", "#c8372d", "#1ba3b5", "#8c6239", "#d665a6"],
  };

  // ---- Vectors and quaternions

  const AXES = [[1, 0, 0], [0, 1, 0], [0, 0, 1]];
  const add = (a, b) => a.map((value, at) => value + b[at]);
  const scale = (a, factor) => a.map((value) => value * factor);
  const dot = (a, b) => a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
  const cross = (a, b) => [a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]];
  const norm = (a) => Math.hypot(...a);
  const unit = (a) => scale(a, 1 / (norm(a) || 1));
  const mix = (a, b, fraction) => add(scale(a, 1 - fraction), scale(b, fraction));
  const times = (rows, a) => rows.map((row) => dot(row, a));
  const angleRad = (a, b) => Math.atan2(norm(cross(a, b)), dot(a, b));
  const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
  const range = (count) => Array.from({ length: count }, (_, at) => at);
  const inverse = (q) => [-q[0], -q[1], -q[2], q[3]];

  function perpendicular(a) {
    const sizes = a.map(Math.abs);
    return unit(cross(a, AXES[sizes.indexOf(Math.min(...sizes))]));
  }

  /** Return the rotation `first` followed by `second`. */
  function compose(second, first) {
    const vector = add(cross(first, second), add(scale(first, second[3]), scale(second, first[3])));
    return [...vector, second[3] * first[3] - dot(second, first)];
  }

  function fromRotationVector(rotationRad) {
    const halfRad = norm(rotationRad) / 2;
    return [...scale(unit(rotationRad), Math.sin(halfRad)), Math.cos(halfRad)];
  }

  function rotationVectorRad(q) {
    const vector = scale(q.slice(0, 3), q[3] < 0 ? -1 : 1);
    return scale(unit(vector), 2 * Math.atan2(norm(vector), Math.abs(q[3])));
  }

  function toInertial(attitude, body) {
    const twice = scale(cross(attitude, body), 2);
    return add(add(body, scale(twice, attitude[3])), cross(attitude, twice));
  }

  /** Return unit vectors all round an axis, at one angle from it. The last repeats the first. */
  function circleAbout(axis, halfAngleRad, count = 48) {
    const first = perpendicular(axis);
    const second = cross(axis, first);
    return range(count + 1).map((at) => {
      const aroundRad = (2 * Math.PI * at) / count;
      const side = add(scale(first, Math.cos(aroundRad)), scale(second, Math.sin(aroundRad)));
      return add(scale(axis, Math.cos(halfAngleRad)), scale(side, Math.sin(halfAngleRad)));
    });
  }

  // ---- The history

  /** Return a channel's value at each row. Plain arithmetic is used, since bit operations stop at 32 bits. */
  function unpack(channel) {
    const bytes = atob(channel.bytes);
    const steps = new Array(channel.width).fill(0);
    const rows = [];
    let at = 0;
    while (at < bytes.length) {
      for (let part = 0; part < channel.width; part++) {
        let folded = 0;
        let byte = 128;
        for (let weight = 1; byte >= 128; weight *= 128) {
          byte = bytes.charCodeAt(at++);
          folded += (byte % 128) * weight;
        }
        steps[part] += folded % 2 ? -(folded + 1) / 2 : folded / 2;
      }
      rows.push(channel.width === 1 ? steps[0] * channel.step : scale(steps, channel.step));
    }
    return rows;
  }

  /** The stored rows, and the state at any time between them. */
  class Track {
    constructor(channels) {
      this.channels = channels;
      this.columns = Object.fromEntries(Object.entries(channels).map(([name, each]) => [name, unpack(each)]));
      this.columns.attitude = this.columns.attitude.map(unit);
      this.timesS = this.columns.time_s;
      this.lastRow = this.timesS.length - 1;
      this.endS = this.timesS[this.lastRow];
      this.ratesRadS = this.columns.rate_rad_s.map(norm);
    }

    rowBefore(timeS) {
      let low = 0;
      let high = this.lastRow;
      while (low < high) {
        const middle = Math.ceil((low + high) / 2);
        if (this.timesS[middle] <= timeS) {
          low = middle;
        } else {
          high = middle - 1;
        }
      }
      return low;
    }

    nearestRow(timeS) {
      const row = this.rowBefore(timeS);
      return row < this.lastRow && this.timesS[row + 1] - timeS < timeS - this.timesS[row] ? row + 1 : row;
    }

    /** Return the higher of the rates at the two ends of the interval that begins at a row. */
    fastestRadS(row) {
      return Math.max(this.ratesRadS[row], this.ratesRadS[Math.min(row + 1, this.lastRow)]);
    }

    sample(row) {
      return Object.fromEntries(Object.entries(this.columns).map(([name, values]) => [name, values[row]]));
    }

    /** Return the attitude after a body rate that changes steadily to the next row's, with its coning. */
    rotatedByRates(row, fraction) {
      if (this.columns.interpolation[row] !== INTERPOLATION.byRates) {
        return this.columns.attitude[row];
      }
      const before = this.columns.rate_rad_s[row];
      const after = this.columns.rate_rad_s[row + 1];
      const elapsedS = fraction * (this.timesS[row + 1] - this.timesS[row]);
      const coningRad = scale(cross(before, after), (fraction * elapsedS ** 2) / 12);
      const rotationRad = add(scale(mix(before, after, fraction / 2), elapsedS), coningRad);
      return compose(fromRotationVector(rotationRad), this.columns.attitude[row]);
    }

    at(timeS) {
      const row = this.rowBefore(timeS);
      const state = this.sample(row);
      if (row === this.lastRow || timeS === state.time_s) {
        return state;
      }
      if (state.interpolation === INTERPOLATION.none) {
        return { ...this.sample(this.nearestRow(timeS)), isUnresolved: true };
      }
      const next = this.sample(row + 1);
      const fraction = (timeS - state.time_s) / (next.time_s - state.time_s);
      for (const [name, channel] of Object.entries(this.channels)) {
        const jumps = state.mode !== next.mode && (name === "target" || name === "error_deg");
        if (channel.held || jumps) {
          continue;
        }
        const before = state[name];
        state[name] = channel.width > 1 ? mix(before, next[name], fraction) : before + fraction * (next[name] - before);
      }
      // What the rates leave over is spread evenly, so that the motion arrives at the next row.
      const closingRad = rotationVectorRad(compose(inverse(this.rotatedByRates(row, 1)), next.attitude));
      state.attitude = compose(this.rotatedByRates(row, fraction), fromRotationVector(scale(closingRad, fraction)));
      state.isBetweenRows = true;
      return state;
    }
  }

  /** Return a stored angle, unless the body turns so fast between two rows that the picture knows it better. */
  function agreeingDeg(state, storedDeg, drawnDeg) {
    return state.isBetweenRows && Math.abs(storedDeg - drawnDeg) > 1 ? drawnDeg : storedDeg;
  }

  /** Return the present mode's target in inertial axes, or null if it has none. */
  function aimOf(scene, state) {
    const target = scene.targets[state.mode ?? 0];
    if (!target) {
      return null;
    }
    const axis = toInertial(state.attitude, target.axis_body);
    const direction = scale(unit(state.target), target.either_way && dot(axis, state.target) < 0 ? -1 : 1);
    const errorDeg = agreeingDeg(state, state.error_deg, angleRad(axis, direction) / DEGREE_RAD);
    return { ...target, axis, direction, errorDeg };
  }

  /** Return each keep-out cone in inertial axes. It is drawn about the body vector, which gives the same margin. */
  function conesOf(scene, state) {
    return scene.cones.map((cone, at) => {
      const axis = toInertial(state.attitude, cone.axis_body);
      const center = unit(state[`cone_${at}_center`]);
      const halfAngleDeg = state[`cone_${at}_half_angle_deg`];
      const drawnDeg = angleRad(axis, center) / DEGREE_RAD - halfAngleDeg;
      const marginDeg = agreeingDeg(state, state[`cone_${at}_margin_deg`], drawnDeg);
      const isViolated = state.isBetweenRows ? marginDeg < 0 : state[`cone_${at}_violated`] === 1;
      return { ...cone, axis, center, halfAngleRad: halfAngleDeg * DEGREE_RAD, marginDeg, isViolated };
    });
  }

  // ---- Words

  function clockText(timeS) {
    const tenths = Math.round(timeS * 10);
    const minutes = String(Math.floor(tenths / 600) % 60).padStart(2, "0");
    return `${Math.floor(tenths / 36000)}:${minutes}:${((tenths % 600) / 10).toFixed(1).padStart(4, "0")}`;
  }

  function numberText(value) {
    return value.toFixed(clamp(2 - Math.floor(Math.log10(Math.abs(value))), 1, 4));
  }

  function axisText(body) {
    const at = body.findIndex((part) => Math.abs(part) > 0.999999);
    if (at < 0) {
      return `[${body.map((part) => Number(part.toFixed(2))).join(", ")}]`;
    }
    return (body[at] > 0 ? "+" : "−") + "XYZ"[at];
  }

  const capitalised = (word) => (["sun", "earth", "moon"].includes(word) ? word[0].toUpperCase() + word.slice(1) : word);

  // ---- Drawing

  /** Draws on a canvas, from view axes about an origin. It keeps labels for last, so that none hides another. */
  class Pen {
    constructor(canvas, heightPx) {
      const density = Math.max(window.devicePixelRatio, 2); // sharp in print too
      canvas.width = WIDTH_PX * density;
      canvas.height = heightPx * density;
      this.heightPx = heightPx;
      this.context = canvas.getContext("2d");
      this.context.scale(density, density);
      this.context.lineJoin = "round";
      this.labels = [];
      this.moveOrigin(0, 0, 1);
    }

    moveOrigin(xPx, yPx, unitPx) {
      this.origin = [xPx, yPx];
      this.unitPx = unitPx;
    }

    pixel(point) {
      return [this.origin[0] + this.unitPx * point[0], this.origin[1] - this.unitPx * point[1]];
    }

    box(xPx, yPx, widthPx, heightPx, colour) {
      this.context.fillStyle = colour;
      this.context.fillRect(xPx, yPx, widthPx, heightPx);
    }

    paint({ fill, stroke, width = 1, alpha = 1, dash = [] }) {
      const context = this.context;
      context.globalAlpha = alpha;
      if (fill) {
        context.fillStyle = fill;
        context.fill();
      }
      if (stroke) {
        context.strokeStyle = stroke;
        context.lineWidth = width;
        context.setLineDash(dash);
        context.stroke();
      }
      context.globalAlpha = 1;
    }

    /** Draw through the points, and lift the pen at each null. */
    path(points, style) {
      this.context.beginPath();
      points.forEach((point, at) => {
        if (point && points[at - 1]) {
          this.context.lineTo(...this.pixel(point));
        } else if (point) {
          this.context.moveTo(...this.pixel(point));
        }
      });
      this.paint(style);
    }

    disc(point, radiusPx, style) {
      this.context.beginPath();
      this.context.arc(...this.pixel(point), radiusPx, 0, 2 * Math.PI);
      this.paint(style);
    }

    /** Draw an arrow along a unit vector. Its head is a cone, which looks round when it is seen end on. */
    arrow(direction, from, to, style) {
      const rim = circleAbout(direction, Math.PI / 2, 12).map((side) => add(scale(direction, to - 0.1), scale(side, 0.03)));
      this.path([scale(direction, from), scale(direction, to - 0.05)], style);
      this.path(rim.flatMap((point) => [point, scale(direction, to)]), { ...style, width: 2.5, dash: [] });
      this.path(rim, { fill: style.stroke, alpha: style.alpha });
    }

    text(words, xPx, yPx, colour, align = "center", font = "13px") {
      const context = this.context;
      context.font = `${font} system-ui, sans-serif`;
      context.textAlign = align;
      context.textBaseline = "middle";
      context.fillStyle = colour;
      context.fillText(words, xPx, yPx);
    }

    label(words, point, colour, isHidden = false) {
      this.labels.push({ words, colour, isHidden, at: this.pixel(point), awayRad: Math.atan2(-point[1], point[0]) });
    }

    /** Write each label within a panel, beyond its point, and clear of the other labels and their points if it can be. */
    writeLabels(leftPx, rightPx) {
      const context = this.context;
      const taken = this.labels.map(({ at }) => ({ xPx: at[0], yPx: at[1], halfPx: 5 }));
      context.textAlign = "center";
      context.textBaseline = "middle";
      for (const { words, colour, isHidden, at, awayRad } of this.labels.splice(0)) {
        context.font = `${isHidden ? "italic 12px" : "600 13px"} system-ui, sans-serif`;
        const halfPx = context.measureText(words).width / 2;
        const isFree = ({ xPx, yPx }) =>
          taken.every((other) => Math.abs(other.yPx - yPx) > 14 || Math.abs(other.xPx - xPx) > other.halfPx + halfPx + 3);
        const places = [13, 26].flatMap((gapPx) =>
          [0, 0.5, -0.5, 1, -1, 1.6, -1.6, 2.3, -2.3].map((asideRad) => {
            // The label slides round a rectangle, so that it keeps its distance however wide it is.
            const across = clamp(1.6 * Math.cos(awayRad + asideRad), -1, 1);
            const down = clamp(1.6 * Math.sin(awayRad + asideRad), -1, 1);
            return {
              xPx: clamp(at[0] + (halfPx + gapPx) * across, leftPx + halfPx + 4, rightPx - halfPx - 4),
              yPx: clamp(at[1] + (gapPx + 5) * down, 10, this.heightPx - 10),
            };
          }),
        );
        const { xPx, yPx } = places.find(isFree) ?? places[0];
        taken.push({ xPx, yPx, halfPx });
        context.setLineDash([]);
        context.lineWidth = 3.5;
        context.strokeStyle = "rgba(255, 255, 255, 0.85)";
        context.strokeText(words, xPx, yPx);
        context.fillStyle = colour;
        context.fillText(words, xPx, yPx);
      }
    }
  }

  // ---- The spacecraft

  function rectangle(center, first, second) {
    const signs = [[1, 1], [1, -1], [-1, -1], [-1, 1], [1, 1]];
    return signs.map(([a, b]) => add(center, add(scale(first, a), scale(second, b))));
  }

  /** Return an outline for a face of which only the area is known: one that reaches the box if it can, or a square. */
  function outlineM(face, halfM) {
    const centerM = face.center_body_m;
    const normal = face.normal_body;
    const gapsM = AXES.map((axis, at) => (Math.abs(normal[at]) < 0.01 ? Math.abs(centerM[at]) - halfM[at] : 0));
    const gapM = Math.max(...gapsM);
    const squareM = Math.sqrt(face.area_m2) / 2;
    const outward = gapM > 0 ? unit(cross(normal, cross(AXES[gapsM.indexOf(gapM)], normal))) : perpendicular(normal);
    const reachM = gapM > squareM / 3 && gapM < 3 * squareM ? gapM : squareM;
    return rectangle(centerM, scale(outward, reachM), scale(cross(normal, outward), squareM ** 2 / reachM));
  }

  /** Return the box and the extra faces in body axes, scaled to the picture. */
  function shapeOf(scene) {
    const halfM = scale(scene.size_m, 0.5);
    const outlinesM = scene.faces.map((face) => outlineM(face, halfM));
    const perM = BODY_RADIUS / Math.max(norm(halfM), ...outlinesM.flat().map(norm));
    const half = scale(halfM, perM);
    const edge = (at) => scale(AXES[at % 3], half[at % 3]);
    const sides = range(6).map((at) => {
      const sign = at < 3 ? 1 : -1;
      const center = scale(edge(at), sign);
      return { normal: scale(AXES[at % 3], sign), center, corners: rectangle(center, edge(at + 1), edge(at + 2)) };
    });
    const faces = scene.faces.map((face, at) => ({
      normal: face.normal_body,
      center: scale(face.center_body_m, perM),
      corners: outlinesM[at].map((corner) => scale(corner, perM)),
    }));
    return { half, sides, faces };
  }

  /** Paints the spacecraft and the directions about it. All that is outside the box is either behind it or before it. */
  class CloseUp {
    constructor(pen, scene, shape, state, view, isBlurred) {
      this.pen = pen;
      this.scene = scene;
      this.shape = shape;
      this.state = state;
      this.view = view;
      this.isBlurred = isBlurred;
      this.bodyAxes = AXES.map((axis) => times(view, toInertial(state.attitude, axis)));
      this.behind = [];
      this.before = [];
      this.directions = {}; // in view axes, by label
    }

    fromBody(body) {
      return times(this.view, toInertial(this.state.attitude, body));
    }

    /** Return how far a ray from the centre runs inside the box, and the layer that what lies beyond belongs to. */
    exit(direction) {
      const body = times(this.bodyAxes, direction);
      const distances = body.map((part, at) => this.shape.half[at] / Math.abs(part));
      const at = distances.indexOf(Math.min(...distances));
      return { distance: distances[at], layer: body[at] * this.bodyAxes[at][2] > 0 ? this.before : this.behind };
    }

    /** Return true if the line from a point to the viewer passes through the box. */
    hides(point) {
      const spans = this.bodyAxes.map((axis, at) =>
        [-1, 1].map((sign) => (sign * this.shape.half[at] - dot(axis, point)) / axis[2]),
      );
      const entry = Math.max(...spans.map((span) => Math.min(...span)));
      return entry > 0 && entry < Math.min(...spans.map((span) => Math.max(...span)));
    }

    ray(words, direction, length, style, drawTip) {
      const { distance, layer } = this.exit(direction);
      const paled = { width: 2, alpha: direction[2] < -0.05 ? 0.45 : 1, ...style };
      this.directions[words] = direction;
      layer.push(() => {
        if (drawTip) {
          this.pen.path([scale(direction, distance), scale(direction, length)], paled);
          drawTip(scale(direction, length));
        } else {
          this.pen.arrow(direction, distance, length, paled);
        }
      });
      const tip = scale(direction, length);
      const isHidden = !this.isBlurred && this.hides(tip);
      if (isHidden) {
        this.before.push(() => this.pen.disc(tip, 3, { stroke: style.stroke }));
      }
      this.pen.label(isHidden ? `${words} (behind)` : words, tip, style.stroke, isHidden);
    }

    addSurroundings() {
      const { pen, state, view } = this;
      const seen = (inertial) => times(view, unit(inertial));
      if (norm(state.sun) > 0) {
        const style = { stroke: COLOURS.sun, dash: state.eclipse ? [3, 5] : [] };
        const tip = { fill: state.eclipse ? "#c9ced4" : "#ffcb2e", stroke: COLOURS.sun };
        this.ray(state.eclipse ? "Sun (eclipsed)" : "Sun", seen(state.sun), 1.42, style, (at) => pen.disc(at, 9, tip));
      }
      if (norm(state.field) > 0) {
        this.ray("magnetic field", seen(state.field), 1.15, { stroke: COLOURS.field });
      }
      if (!this.scene.earth) {
        this.ray("up", seen(AXES[2]), 1.35, { stroke: COLOURS.quiet, width: 1.2 });
        return;
      }
      const tip = { fill: "#8fbce6", stroke: COLOURS.earth };
      this.ray("Earth", seen(scale(state.zenith, -1)), 1.42, { stroke: COLOURS.earth }, (at) => pen.disc(at, 9, tip));
      this.ray("along track", seen(cross(state.orbit_normal, state.zenith)), 1.3, { stroke: COLOURS.quiet, width: 1.2 });
    }

    addTarget(aim) {
      const pen = this.pen;
      const length = 1.2;
      const direction = times(this.view, aim.direction);
      const ring = { stroke: COLOURS.target, width: 2 };
      // With `either_way` the nearer end of the line counts, and that may be the one opposite to what is named.
      const words = aim.toward && !aim.either_way ? `target: ${capitalised(aim.toward)}` : "target";
      this.ray(words, direction, length, { ...ring, dash: [6, 4] }, (at) => pen.disc(at, 9, ring));
    }

    /** Add the body vector that should point at the target, and the arc of the error between the two. */
    addPointingAxis(aim) {
      const pen = this.pen;
      const length = 1.2;
      const axis = times(this.view, aim.axis);
      const direction = times(this.view, aim.direction);
      const tip = { fill: COLOURS.target };
      this.ray("pointing axis", axis, length, { stroke: COLOURS.target }, (at) => pen.disc(at, 4.5, tip));
      const side = unit(cross(cross(axis, direction), axis));
      const arc = range(33).map((at) => {
        const alongRad = (angleRad(axis, direction) * at) / 32;
        return add(scale(axis, length * Math.cos(alongRad)), scale(side, length * Math.sin(alongRad)));
      });
      const style = { stroke: COLOURS.target, alpha: 0.5, dash: [2, 3], width: 1.5 };
      this.behind.push(() => pen.path(arc, style));
      this.before.push(() => pen.path(arc.map((point) => (point[2] > 0 ? point : null)), style));
    }

    addCone(cone) {
      const pen = this.pen;
      const colour = cone.isViolated ? COLOURS.alarm : COLOURS.cone;
      const axis = times(this.view, cone.axis);
      const rim = circleAbout(axis, cone.halfAngleRad);
      rim.slice(1).forEach((next, at) => {
        const edges = [rim[at], next];
        const inner = edges.map((edge) => scale(edge, this.exit(edge).distance));
        this.exit(next).layer.push(() => {
          pen.path([inner[0], ...edges, inner[1]], { fill: colour, alpha: cone.isViolated ? 0.3 : 0.14 });
          pen.path(edges, { stroke: colour, width: 1.5 });
        });
      });
      this.directions[`${cone.name} axis`] = axis;
      this.directions[`${cone.name} rim`] = rim[0];
      pen.label(`${cone.name} keep-out`, rim.reduce((a, b) => (b[1] > a[1] ? b : a)), colour);
      // The Sun and the Earth have rays of their own.
      if (cone.away_from === "moon" || cone.away_from === "velocity") {
        this.ray(capitalised(cone.away_from), times(this.view, cone.center), 1.42, { stroke: colour, width: 1.2 });
      }
    }

    isSolar(normalBody) {
      return this.scene.solar_normals_body.some((normal) => dot(normal, normalBody) > 0.999);
    }

    /** Paint one flat face, as bright as the Sun makes the side of it that shows. */
    paintFace(face, alpha) {
      const normalBody = scale(face.normal, this.fromBody(face.normal)[2] < 0 ? -1 : 1);
      const sunCosine = dot(toInertial(this.state.attitude, normalBody), this.state.sun);
      const light = this.state.eclipse ? 0 : Math.max(sunCosine, 0);
      const isSolar = this.isSolar(normalBody);
      const ambient = 0.78 + 0.22 * this.fromBody(normalBody)[2]; // so that unlit faces differ too
      const unlit = scale(isSolar ? [28, 48, 104] : [176, 184, 194], ambient);
      const colour = mix(unlit, isSolar ? [52, 98, 200] : [255, 246, 214], Math.sqrt(light));
      const corners = face.corners.map((corner) => this.fromBody(corner));
      this.pen.path(corners, { fill: `rgb(${colour.map(Math.round)})`, stroke: "#39434e", width: 1.2, alpha });
      if (isSolar) {
        const lines = [0.25, 0.5, 0.75].flatMap((along) =>
          [0, 1].flatMap((at) => [
            mix(corners[at], corners[at + 1], along),
            mix(corners[at + 3], corners[at + 2], along),
            null,
          ]),
        );
        this.pen.path(lines, { stroke: "#9db4e6", alpha: 0.6 });
      }
    }

    addBody() {
      const { scene, shape } = this;
      const byDepth = (a, b) => this.fromBody(a.center)[2] - this.fromBody(b.center)[2];
      const faces = [...shape.faces].sort(byDepth);
      for (const face of faces) {
        this.exit(unit(this.fromBody(face.center))).layer.push(() => this.paintFace(face, 0.9));
      }
      this.bodyAxes.forEach((axis, at) => this.ray(`+${"XYZ"[at]}`, axis, 0.92, { stroke: COLOURS.axes[at], width: 3 }));
      for (const { name, axis_body: axisBody } of scene.boresights) {
        this.ray(name, this.fromBody(axisBody), 1.05, { stroke: COLOURS.ink, width: 1.2, dash: [5, 3] });
      }
      const normals = [...shape.sides, ...faces].map((face) => face.normal);
      normals.push(...faces.map((face) => scale(face.normal, -1)));
      for (const panel of scene.solar_normals_body) {
        if (normals.every((normal) => dot(normal, panel) <= 0.999)) {
          this.ray("solar panel", this.fromBody(panel), 0.85, { stroke: "#182a5c", width: 1.2 });
        }
      }
    }

    /** Paint it all. A body that turns too fast to follow is a blur, since any one attitude would mislead. */
    paint(aim, cones) {
      const isBlurred = this.isBlurred;
      if (!isBlurred) {
        this.addBody();
      }
      this.addSurroundings();
      if (aim) {
        this.addTarget(aim);
      }
      if (aim && !isBlurred) {
        this.addPointingAxis(aim);
      }
      for (const cone of isBlurred ? [] : cones) {
        this.addCone(cone);
      }
      this.behind.forEach((draw) => draw());
      for (const side of this.shape.sides) {
        if (!isBlurred && this.fromBody(side.normal)[2] > 0) {
          this.paintFace(side, 1);
        }
      }
      this.before.forEach((draw) => draw());
      if (isBlurred) {
        this.pen.disc([0, 0], BODY_RADIUS * this.pen.unitPx, { fill: "#c9ced4", stroke: COLOURS.quiet, dash: [4, 4] });
        this.pen.text("too fast to show", ...this.pen.origin, COLOURS.ink);
      }
    }
  }

  // ---- The Earth

  const PARALLELS = [30, 60, 90, 120, 150].map((fromPoleDeg) => circleAbout(AXES[2], fromPoleDeg * DEGREE_RAD, 72));
  const MERIDIANS = range(6).map((at) =>
    circleAbout([Math.cos((at * Math.PI) / 6), Math.sin((at * Math.PI) / 6), 0], Math.PI / 2, 72),
  );

  /** Return the outline of the night side as it shows: half of the limb, and half of the terminator. */
  function nightOutline(sun) {
    const towardRad = Math.atan2(sun[1], sun[0]);
    return range(73).map((at) => {
      const aroundRad = (at * Math.PI) / 36;
      const along = -Math.abs(Math.sin(aroundRad)) * (at <= 36 ? 1 : sun[2]);
      const across = Math.cos(aroundRad);
      return [
        along * Math.cos(towardRad) - across * Math.sin(towardRad),
        along * Math.sin(towardRad) + across * Math.cos(towardRad),
      ];
    });
  }

  /** Return the stored positions in Earth radii, from half a revolution back to half a revolution ahead. */
  function orbitPath(track, earth, row) {
    const { zenith, radius_m: radiusM } = track.columns;
    const position = (at) => scale(zenith[at], radiusM[at] / earth.radius_m);
    const walk = (step) => {
      const points = [];
      let sweptRad = 0;
      for (let at = row + step; at >= 0 && at <= track.lastRow && sweptRad < Math.PI; at += step) {
        const arcRad = angleRad(zenith[at], zenith[at - step]);
        if (arcRad > Math.PI / 4) {
          break;
        }
        sweptRad += arcRad;
        points.push(position(at));
      }
      return points;
    };
    return [...walk(-1).reverse(), position(row), ...walk(1)];
  }

  /** Paint the Earth, the orbit and the spacecraft's place to one scale. Return the places that it marked, by label. */
  function paintGlobe(pen, earth, track, state, view, aim) {
    const spin = fromRotationVector([0, 0, earth.rate_rad_s * state.time_s]);
    const seenAxes = earth.axes_inertial.map((axis) => times(view, axis));
    const fromFixed = (fixed) => toInertial(spin, fixed).map((part, at) => scale(seenAxes[at], part)).reduce(add);
    const isHidden = (point) => point[2] < 0 && Math.hypot(point[0], point[1]) < 1;
    const sun = times(view, unit(state.sun));
    const craft = times(view, scale(unit(state.zenith), state.radius_m / earth.radius_m));
    const places = { spacecraft: craft };

    pen.disc([0, 0], pen.unitPx, { fill: "#cfe4f7", stroke: COLOURS.earth });
    pen.path(nightOutline(sun), { fill: "#16283f", alpha: 0.5 });
    for (const line of [...PARALLELS, ...MERIDIANS]) {
      const points = line.map(fromFixed).map((point) => (point[2] >= 0 ? point : null));
      pen.path(points, { stroke: COLOURS.earth, alpha: 0.5, width: line === PARALLELS[2] ? 1.6 : 0.7 });
    }
    const pole = fromFixed(AXES[2]);
    const shownPole = scale(pole, pole[2] < 0 ? -1 : 1);
    pen.text(pole[2] < 0 ? "S" : "N", ...pen.pixel(shownPole), COLOURS.ink, "center", "600 12px");

    const path = orbitPath(track, earth, track.rowBefore(state.time_s)).map((point) => times(view, point));
    pen.path(path, { stroke: COLOURS.ink, alpha: 0.25, dash: [2, 4] });
    pen.path(path.map((point) => (isHidden(point) ? null : point)), { stroke: COLOURS.ink, width: 1.4 });
    pen.label(isHidden(craft) ? "spacecraft (far side)" : "spacecraft", craft, COLOURS.ink);

    earth.sites.forEach((site, at) => {
      const point = fromFixed(unit(site.position_fixed_m));
      const isInView = state[`site_${at}_in_view`] === 1;
      places[site.name] = point;
      if (isInView) {
        pen.path([point, craft], { stroke: "#23804f", width: 2, alpha: point[2] > 0 ? 1 : 0.3 });
      }
      if (point[2] > 0) {
        pen.disc(point, 4, { fill: isInView ? "#2fd27a" : "white", stroke: COLOURS.ink });
        pen.label(site.name, point, isInView ? "#23804f" : COLOURS.ink);
      }
    });
    const alpha = isHidden(craft) ? 0.35 : 1;
    if (aim) {
      const tip = add(craft, scale(times(view, aim.axis), 30 / pen.unitPx));
      pen.path([craft, tip], { stroke: COLOURS.target, width: 2, alpha });
    }
    pen.disc(craft, 5, { fill: COLOURS.ink, stroke: "white", width: 1.5, alpha });

    // The Sun is marked at the panel's edge, on the side from which its light comes.
    const edge = scale(unit([sun[0], sun[1], 0]), 178 / pen.unitPx);
    pen.disc(edge, 7, { fill: "#ffcb2e", stroke: COLOURS.sun });
    pen.label("Sun", edge, COLOURS.sun);
    return places;
  }

  // ---- The time strip

  /** The whole phase on one axis: its modes, eclipses and passes, and the pointing error or else the rate. */
  class Strip {
    constructor(canvas, scene, track) {
      this.scene = scene;
      this.track = track;
      this.leftPx = 0.11 * WIDTH_PX;
      this.widthPx = 0.88 * WIDTH_PX;
      this.bars = this.wantedBars();
      const heightPx = 14 * this.bars.length + 96;
      this.pen = new Pen(canvas, heightPx);
      // It is painted once, and copied under the moving cursor.
      this.backdrop = document.createElement("canvas");
      const pen = new Pen(this.backdrop, heightPx);
      pen.box(0, 0, WIDTH_PX, heightPx, "white");
      this.paintBars(pen);
      this.paintCurve(pen, 14 * this.bars.length + 8, heightPx - 20);
      this.paintTicks(pen, heightPx - 8);
    }

    xPx(timeS) {
      return this.leftPx + (this.widthPx * timeS) / this.track.endS;
    }

    wantedBars() {
      const { scene } = this;
      const columns = this.track.columns;
      const bars = [
        ...scene.modes.map((name, at) => [name, COLOURS.modes[at], columns.mode.map((mode) => mode === at)]),
        ["eclipse", "#8a949e", columns.eclipse],
        ...(scene.earth?.sites ?? []).map((site, at) => [`over ${site.name}`, "#23804f", columns[`site_${at}_in_view`]]),
        ...scene.cones.map((cone, at) => [`${cone.name} violated`, COLOURS.alarm, columns[`cone_${at}_violated`]]),
      ];
      return bars.filter(([, , isOn]) => isOn?.some(Boolean));
    }

    paintBars(pen) {
      const { timesS, lastRow } = this.track;
      this.bars.forEach(([name, colour, isOn], at) => {
        pen.text(name, this.leftPx - 8, 14 * at + 7, COLOURS.quiet, "right", "11px");
        pen.box(this.leftPx, 14 * at + 2, this.widthPx, 10, "#f3f5f7");
        let startPx = null;
        timesS.forEach((timeS, row) => {
          startPx ??= isOn[row] ? this.xPx(timeS) : null;
          if (startPx !== null && (!isOn[row] || row === lastRow)) {
            pen.box(startPx, 14 * at + 2, Math.max(this.xPx(timeS) - startPx, 1), 10, colour);
            startPx = null;
          }
        });
      });
    }

    paintCurve(pen, topPx, bottomPx) {
      const { columns, timesS, ratesRadS } = this.track;
      const values = columns.error_deg ?? ratesRadS.map((rate) => rate / DEGREE_RAD);
      const high = Math.log10(values.reduce((a, b) => Math.max(a, b), 0.01));
      const least = values.reduce((a, b) => (b > 0 ? Math.min(a, b) : a), 10 ** (high - 1));
      const low = Math.max(Math.floor(Math.log10(least)), Math.floor(high) - 4, -4);
      const yPx = (value) => bottomPx + ((topPx - bottomPx) * (Math.max(Math.log10(value), low) - low)) / (high - low);
      for (let power = low; power <= high; power++) {
        pen.box(this.leftPx, yPx(10 ** power), this.widthPx, 0.5, COLOURS.grid);
        pen.text((10 ** power).toFixed(Math.max(-power, 0)), this.leftPx - 8, yPx(10 ** power), COLOURS.quiet, "right", "10px");
      }
      const title = columns.error_deg ? ["pointing", "error, deg"] : ["body rate,", "deg/s"];
      title.forEach((line, at) => pen.text(line, 4, (topPx + bottomPx) / 2 + 14 * at - 7, COLOURS.quiet, "left", "11px"));
      const hasValue = (row) => !columns.error_deg || this.scene.targets[columns.mode?.[row] ?? 0];
      const points = values.map((value, row) => (hasValue(row) ? [this.xPx(timesS[row]), -yPx(value)] : null));
      pen.path(points, { stroke: columns.error_deg ? COLOURS.target : COLOURS.ink });
    }

    paintTicks(pen, yPx) {
      const endS = this.track.endS;
      const [unitS, name] = endS > 7200 ? [3600, "h"] : endS > 300 ? [60, "min"] : [1, "s"];
      const decade = 10 ** Math.floor(Math.log10(endS / unitS / 12));
      const step = [1, 2, 5, 10].map((each) => each * decade).find((each) => endS / unitS / each <= 12);
      for (let at = 0; at * step * unitS <= endS; at++) {
        const xPx = this.xPx(at * step * unitS);
        const align = xPx > WIDTH_PX - 25 ? "right" : "center";
        pen.box(xPx, yPx - 12, 0.7, 4, COLOURS.quiet);
        pen.text(`${Number((at * step).toPrecision(6))} ${name}`, xPx, yPx, COLOURS.quiet, align, "11px");
      }
    }

    paint(timeS) {
      this.pen.context.drawImage(this.backdrop, 0, 0, WIDTH_PX, this.pen.heightPx);
      this.pen.box(this.xPx(timeS) - 0.75, 0, 1.5, this.pen.heightPx - 16, COLOURS.ink);
    }
  }

  // ---- The player

  /** One figure's clock, camera and controls. */
  class Player {
    constructor(figure) {
      const data = JSON.parse(figure.querySelector("script").textContent);
      this.part = (name) => figure.querySelector(`.playback-${name}`);
      this.scene = data.scene;
      this.track = new Track(data.channels);
      this.shape = shapeOf(this.scene);
      this.pen = new Pen(this.part("scene"), HEIGHT_PX);
      this.strip = new Strip(this.part("strip"), this.scene, this.track);
      this.highestM = (this.track.columns.radius_m ?? []).reduce((a, b) => Math.max(a, b), 0);
      this.timeS = 0;
      this.speed = 0;
      this.request = null; // for the next picture, while it plays
      this.isBlurred = false;
      this.resetCamera();
      this.listen();
      this.paint();
    }

    get isInOrbitFrame() {
      return this.part("view")?.value === "orbit";
    }

    /** Look from a little above, and from beside the Sun, or beside the spacecraft if it flies only a short arc. */
    resetCamera() {
      const { sun, zenith } = this.track.columns;
      const isShortArc = zenith?.every((each) => dot(each, zenith[0]) > 0);
      const beside = isShortArc ? zenith[this.track.nearestRow(this.track.endS / 2)] : sun[0];
      this.azimuthRad = this.isInOrbitFrame ? 25 * DEGREE_RAD : Math.atan2(beside[1], beside[0]) - 55 * DEGREE_RAD;
      this.elevationRad = (isShortArc && beside[2] < -0.5 && !this.isInOrbitFrame ? -22 : 22) * DEGREE_RAD;
    }

    /** Return the view axes, as rows in inertial axes. */
    viewAxes(state) {
      let frame = AXES;
      if (this.isInOrbitFrame) {
        const zenith = unit(state.zenith);
        const alongTrack = unit(cross(state.orbit_normal, zenith));
        frame = [cross(alongTrack, zenith), alongTrack, zenith];
      }
      const level = add(scale(frame[0], Math.cos(this.azimuthRad)), scale(frame[1], Math.sin(this.azimuthRad)));
      const toward = add(scale(level, Math.cos(this.elevationRad)), scale(frame[2], Math.sin(this.elevationRad)));
      const right = cross(frame[2], level);
      return [right, cross(toward, right), toward];
    }

    listen() {
      const slider = this.part("slider");
      const scene = this.part("scene");
      this.part("play").addEventListener("click", () => (this.request === null ? this.play() : this.pause()));
      slider.addEventListener("input", () => this.seek((slider.value / slider.max) * this.track.endS));
      this.part("strip").addEventListener("click", (event) => {
        const xPx = (event.offsetX / event.target.clientWidth) * WIDTH_PX;
        this.seek(((xPx - this.strip.leftPx) / this.strip.widthPx) * this.track.endS);
        this.moveSlider();
      });
      this.part("view")?.addEventListener("change", () => {
        this.resetCamera();
        this.paint();
      });
      let held = null;
      scene.addEventListener("pointerdown", (event) => {
        scene.setPointerCapture(event.pointerId);
        held = event;
      });
      scene.addEventListener("pointermove", (event) => {
        if (held && scene.hasPointerCapture(event.pointerId)) {
          this.azimuthRad -= 0.008 * (event.clientX - held.clientX);
          this.elevationRad = clamp(this.elevationRad + 0.008 * (event.clientY - held.clientY), -1.57, 1.57);
          held = event;
          this.paint();
        }
      });
      window.addEventListener("beforeprint", () => this.pause());
    }

    moveSlider() {
      const slider = this.part("slider");
      slider.value = (this.timeS / this.track.endS) * slider.max;
    }

    /** Stop at the stored row that is nearest to a time, so that a still picture holds only simulated values. */
    seek(timeS) {
      cancelAnimationFrame(this.request);
      this.request = null;
      this.part("play").textContent = "Play";
      this.timeS = this.track.timesS[this.track.nearestRow(timeS)];
      this.isBlurred = false;
      this.paint();
    }

    pause() {
      this.seek(this.timeS);
      this.moveSlider();
    }

    play() {
      if (this.timeS >= this.track.endS) {
        this.timeS = 0;
      }
      this.part("play").textContent = "Pause";
      let lastMs = null;
      const next = (nowMs) => {
        this.advance(Math.min((nowMs - (lastMs ?? nowMs)) / 1000, LONGEST_PICTURE_S));
        lastMs = nowMs;
        if (this.timeS >= this.track.endS) {
          this.pause();
          return;
        }
        this.moveSlider();
        this.paint();
        this.request = requestAnimationFrame(next);
      };
      this.request = requestAnimationFrame(next);
    }

    /** Return the speed in an interval. The automatic one slows down wherever the body turns fast. */
    speedAt(row) {
      const chosen = this.part("speed").value;
      if (chosen !== "auto") {
        return Number(chosen);
      }
      return Math.min(clamp(this.track.endS / 60, 1, 600), AUTOMATIC_RAD_PER_S / this.track.fastestRadS(row));
    }

    /** Move the clock on by one picture, an interval at a time so that no slew is jumped over. */
    advance(screenS) {
      const track = this.track;
      let leftS = screenS;
      let turnedRad = 0;
      for (let row = track.rowBefore(this.timeS); leftS > 0 && row < track.lastRow; row++) {
        this.speed = this.speedAt(row);
        const untilS = Math.min(this.timeS + leftS * this.speed, track.timesS[row + 1]);
        turnedRad += (untilS - this.timeS) * track.fastestRadS(row);
        leftS = untilS < track.timesS[row + 1] ? 0 : leftS - (untilS - this.timeS) / this.speed;
        this.timeS = untilS;
      }
      // It clears at a lower rate than it sets in at, so that uneven pictures do not make it flicker.
      this.isBlurred = turnedRad > MOST_RAD_PER_PICTURE * (this.isBlurred ? 0.55 : 1);
    }

    writeReadouts(state, aim, cones) {
      const readouts = [["time, h:min:s", clockText(state.time_s)]];
      if (this.scene.modes.length) {
        readouts.push(["mode", this.scene.modes[state.mode]]);
      }
      if (this.scene.earth) {
        readouts.push(["light", state.eclipse ? "eclipse" : "sunlight"]);
      }
      readouts.push(["body rate", `${numberText(norm(state.rate_rad_s) / DEGREE_RAD)} deg/s`]);
      if (this.scene.targets.some(Boolean)) {
        const toward = `${capitalised(aim?.toward || "a given direction")}${aim?.either_way ? ", either way" : ""}`;
        readouts.push(["pointing error", aim ? `${numberText(aim.errorDeg)} deg` : "none"]);
        readouts.push(["target", aim ? `${axisText(aim.axis_body)} to ${toward}` : "none"]);
      }
      for (const cone of cones) {
        const words = `${numberText(Math.abs(cone.marginDeg))} deg ${cone.isViolated ? "inside" : "clear"}`;
        readouts.push([`${cone.name} from ${capitalised(cone.away_from)}`, words, cone.isViolated]);
      }
      const cells = readouts.map(([name, words, isAlarm]) => {
        const cell = document.createElement("div");
        cell.appendChild(document.createElement("small")).textContent = name;
        cell.appendChild(document.createElement("b")).textContent = words;
        cell.classList.toggle("playback-alarm", Boolean(isAlarm));
        return cell;
      });
      this.part("readouts").replaceChildren(...cells);
    }

    noticeText(state) {
      if (state.isUnresolved) {
        return "The samples here are too far apart to show the motion between them. Pause to see one.";
      }
      if (this.isBlurred) {
        return "At this speed the body turns too far between two pictures to be shown truly. Choose a lower speed.";
      }
      return "";
    }

    paint() {
      const { pen, scene } = this;
      const state = this.track.at(this.timeS);
      const view = this.viewAxes(state);
      const aim = aimOf(scene, state);
      const cones = conesOf(scene, state);
      const isBlurred = this.isBlurred || Boolean(state.isUnresolved);
      const closeUpPx = scene.earth ? 630 : WIDTH_PX;
      pen.box(0, 0, WIDTH_PX, HEIGHT_PX, "white");
      pen.box(0, 0, closeUpPx, HEIGHT_PX, state.eclipse ? "#e9edf2" : "white");
      pen.moveOrigin(closeUpPx / 2, HEIGHT_PX / 2 + 4, 150);

      // A level ring gives the eye something by which to judge depth.
      const up = times(view, this.isInOrbitFrame ? unit(state.zenith) : AXES[2]);
      pen.path(circleAbout(up, Math.PI / 2, 72).map((point) => scale(point, 1.42)), { stroke: COLOURS.grid });
      const closeUp = new CloseUp(pen, scene, this.shape, state, view, isBlurred);
      closeUp.paint(aim, cones);
      pen.writeLabels(0, closeUpPx);
      this.drawn = { directions: closeUp.directions, places: {} };
      if (scene.earth) {
        pen.box(closeUpPx, 0, 1, HEIGHT_PX, COLOURS.grid);
        pen.text("The orbit, seen from the same direction", closeUpPx + 12, 16, COLOURS.quiet, "left", "12px");
        pen.moveOrigin((closeUpPx + WIDTH_PX) / 2, HEIGHT_PX / 2 + 4, (155 * scene.earth.radius_m) / this.highestM);
        this.drawn.places = paintGlobe(pen, scene.earth, this.track, state, view, isBlurred ? null : aim);
        pen.writeLabels(closeUpPx, WIDTH_PX);
      }
      pen.text(FRAME_TITLES[this.part("view")?.value ?? "laboratory"], 12, 16, COLOURS.quiet, "left", "12px");
      if (this.request !== null) {
        pen.text(`${Number(this.speed.toPrecision(2))}× real time`, 12, HEIGHT_PX - 14, COLOURS.quiet, "left", "12px");
      }
      this.strip.paint(this.timeS);
      this.writeReadouts(state, aim, cones);
      this.part("notice").textContent = this.noticeText(state);
    }
  }

  document.addEventListener("DOMContentLoaded", () => {
    for (const figure of document.querySelectorAll(".playback")) {
      figure.player = new Player(figure);
    }
  });
})();
