"use strict";

const SIDE = 480; // of a slice's canvas, in pixels

async function unpack(text, Kind) {
  const bytes = Uint8Array.from(atob(text), (character) => character.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Kind(await new Response(stream).arrayBuffer());
}

const short = (value) => String(Number(value.toPrecision(4)));

async function startViewer(root) {
  const find = (selector) => root.querySelector(selector);
  const data = JSON.parse(find("script").textContent);
  const { shape, zoom, sizes, colours } = data;
  const fine = zoom.map((factor, axis) => factor * shape[axis]);
  const pixelsPerUnit = (SIDE - 40) / Math.max(...sizes.map((size, axis) => size * shape[axis]));
  const [ground, mask] = await Promise.all([unpack(data.ground, Uint8Array), unpack(data.mask, Uint8Array)]);
  const panes = [...root.querySelectorAll(".slices > div")].map((pane, axis) => {
    const [across, up] = [0, 1, 2].filter((other) => other !== axis);
    const [width, height] = [across, up].map((other) => shape[other] * sizes[other] * pixelsPerUnit);
    const box = [(SIDE - width) / 2, (SIDE - height) / 2, width, height];
    return { axis, across, up, box, canvas: pane.querySelector("canvas"), slider: pane.querySelector("input") };
  });
  const [choice, cut, frame] = [find("select"), find(".cut"), find(".time input")];
  let map, values, at;

  const place = ([i, j, k, t]) => ((i * shape[1] + j) * shape[2] + k) * shape[3] + t;
  const clamp = (value, length) => Math.min(length - 1, Math.max(0, Math.floor(value)));

  function paint({ axis, across, up }) {
    const picture = new ImageData(fine[across], fine[up]);
    const voxel = [...at];
    const point = [0, 0, 0];
    const least = (cut.value / 100) * map.limit;
    point[axis] = Math.floor((at[axis] + 0.5) * zoom[axis]);
    for (let row = 0, out = 0; row < picture.height; row++) {
      for (let column = 0; column < picture.width; column++, out += 4) {
        point[across] = column;
        point[up] = picture.height - 1 - row;
        voxel[across] = Math.floor(point[across] / zoom[across]);
        voxel[up] = Math.floor(point[up] / zoom[up]);
        const grey = ground[(point[0] * fine[1] + point[1]) * fine[2] + point[2]];
        const value = values[place(voxel)];
        const colour = colours[clamp(((value / map.limit + 1) / 2) * colours.length, colours.length)];
        const alpha = Math.abs(value) > least ? colour[3] / 255 : 0;
        for (let c = 0; c < 3; c++) picture.data[out + c] = alpha * colour[c] + (1 - alpha) * grey;
        picture.data[out + 3] = 255;
      }
    }
    const slice = Object.assign(document.createElement("canvas"), { width: picture.width, height: picture.height });
    slice.getContext("2d").putImageData(picture, 0, 0);
    return slice;
  }

  function draw() {
    for (const pane of panes) {
      const [left, top, width, height] = pane.box;
      const context = pane.canvas.getContext("2d");
      context.imageSmoothingEnabled = false;
      context.clearRect(0, 0, SIDE, SIDE);
      context.drawImage(paint(pane), ...pane.box);
      context.fillStyle = "#1c212870";
      context.fillRect(left + ((at[pane.across] + 0.5) / shape[pane.across]) * width, top, 1.5, height);
      context.fillRect(left, top + (1 - (at[pane.up] + 0.5) / shape[pane.up]) * height, width, 1.5);
      if (data.oriented) {
        const [first, last] = pane.across === 0 ? "LR" : "PA";
        Object.assign(context, { fillStyle: "#1c2128", font: "24px sans-serif" });
        context.fillText(first, left - 19, top + 24);
        context.fillText(last, left + width + 1, top + 24);
      }
      pane.slider.value = at[pane.axis];
    }
    frame.value = at[3];
    const position = data.affine.map((row) => short(row[0] * at[0] + row[1] * at[1] + row[2] * at[2] + row[3]));
    const where = data.oriented ? `x, y, z = ${position.join(", ")} mm` : `voxel ${position.join(", ")}`;
    const value = mask[place(at)] ? short(values[place(at)]) : "outside the mask";
    const hidden = cut.value > 0 ? ` (hiding magnitudes up to ${short((cut.value / 100) * map.limit)})` : "";
    find("output").textContent = `${where}${shape[3] > 1 ? `, frame ${at[3]}` : ""}: ${value}${hidden}`;
  }

  async function choose() {
    const chosen = data.maps[choice.selectedIndex];
    const unpacked = await unpack(chosen.values, Float32Array);
    if (chosen !== data.maps[choice.selectedIndex]) return;
    [map, values, at] = [chosen, unpacked, [...chosen.peak]];
    const [low, high] = root.querySelectorAll(".scale span");
    [low.textContent, high.textContent] = [short(-map.limit), short(map.limit)];
    draw();
  }

  for (const { name } of data.maps) choice.add(new Option(name));
  for (const { canvas, slider, axis } of panes) {
    canvas.width = canvas.height = SIDE;
    canvas.ariaLabel = slider.ariaLabel = `Slice along ${(data.oriented ? "xyz" : "ijk")[axis]}`;
    slider.max = shape[axis] - 1;
  }
  frame.max = shape[3] - 1;
  find(".time").hidden = shape[3] === 1;
  find(".scale canvas").getContext("2d").putImageData(new ImageData(new Uint8ClampedArray(colours.flat()), 255), 0, 0);
  await choose();

  function move(axis, index) {
    at[axis] = index;
    draw();
  }
  for (const { canvas, slider, axis, across, up, box } of panes) {
    slider.oninput = () => move(axis, Number(slider.value));
    canvas.onpointerdown = canvas.onpointermove = (event) => {
      if (!(event.buttons & 1)) return;
      const [x, y] = [event.offsetX, event.offsetY].map((offset) => (offset * SIDE) / canvas.clientWidth);
      at[across] = clamp(((x - box[0]) / box[2]) * shape[across], shape[across]);
      move(up, clamp((1 - (y - box[1]) / box[3]) * shape[up], shape[up]));
    };
  }
  frame.oninput = () => move(3, Number(frame.value));
  cut.oninput = draw;
  choice.onchange = find("button").onclick = choose;
  root.dataset.ready = "true";
}

document.querySelectorAll(".viewer").forEach(startViewer);
