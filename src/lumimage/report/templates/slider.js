// Redraws the main maps when the slider moves, and reads out the value under the pointer. slider.py packs the data.
const data = JSON.parse(document.getElementById("map-data").textContent);
const slider = document.getElementById("point");
const NO_VALUE = -32768;

async function unpack(frame) {
  const packed = Uint8Array.from(atob(frame.codes), (letter) => letter.charCodeAt(0));
  const stream = new Blob([packed]).stream().pipeThrough(new DecompressionStream("deflate"));
  const bytes = new Uint8Array(await new Response(stream).arrayBuffer());
  const count = bytes.length / 2;
  frame.codes = new Int16Array(count).map((_, i) => bytes[i] | (bytes[count + i] << 8));
}

function valueOf(frame, code) {
  return code === NO_VALUE ? NaN : frame.centre + frame.width * Math.sinh(code / data.codes_per_unit);
}

// Gives only the digits that the packing has kept.
function valueText(frame, code) {
  const value = valueOf(frame, code);
  const last = Math.ceil(Math.log10(valueOf(frame, code + 1) - value));
  if (Math.abs(value) < 10 ** last / 2) return "0";
  const first = Math.floor(Math.log10(Math.abs(value)));
  const digits = Math.min(Math.max(first - last + 1, 1), 6);
  return first < -3 || first >= digits ? value.toExponential(digits - 1) : value.toPrecision(digits);
}

function colourIndex(frame, value) {
  if (Number.isNaN(value)) return 255;
  const share = frame.log
    ? Math.log(Math.max(value / frame.low, 1)) / Math.log(frame.high / frame.low)
    : (value - frame.low) / (frame.high - frame.low);
  return Math.min(Math.max(Math.floor(255 * share), 0), 254);
}

function frameOf(map) {
  return map.frames[map.frames.length > 1 ? slider.valueAsNumber : 0];
}

function draw(figure, map) {
  const frame = frameOf(map);
  const canvas = figure.querySelector("canvas");
  [canvas.height, canvas.width] = frame.shape;
  const picture = new ImageData(canvas.width, canvas.height);
  picture.data.fill(255);
  frame.codes.forEach((code, i) => {
    const colour = 3 * colourIndex(frame, valueOf(frame, code));
    for (let channel = 0; channel < 3; channel++) picture.data[4 * i + channel] = map.palette[colour + channel];
  });
  canvas.getContext("2d").putImageData(picture, 0, 0);
  const ticks = frame.ticks.map(([percent, text]) => {
    const tick = document.createElement("span");
    tick.style.left = `${percent}%`;
    tick.textContent = text;
    return tick;
  });
  figure.querySelector(".colours").replaceChildren(...ticks);
  readOut(figure, map);
}

function readOut(figure, map) {
  const frame = frameOf(map);
  let text = map.frames.length > 1 ? "no value at this point" : "no value";
  if (frame.median) text = `median ${frame.median} ${map.unit}`;
  if (map.pointer) {
    const [row, column] = frame.shape.map((size, axis) =>
      Math.min(Math.max(Math.floor(map.pointer[axis] * size), 0), size - 1),
    );
    const code = frame.codes[row * frame.shape[1] + column];
    const value = code === NO_VALUE ? "no value" : `${valueText(frame, code)} ${map.unit}`.trim();
    text = `${value} at x = ${map.left + column * frame.step}, y = ${map.top + row * frame.step}`;
  }
  figure.querySelector("output").textContent = text;
  figure.querySelector("output").classList.toggle("pointed", Boolean(map.pointer));
}

function follow(figure, map) {
  const canvas = figure.querySelector("canvas");
  canvas.onpointermove = canvas.onpointerdown = (event) => {
    const box = canvas.getBoundingClientRect();
    map.pointer = [(event.clientY - box.top) / box.height, (event.clientX - box.left) / box.width];
    readOut(figure, map);
  };
  canvas.onpointerleave = () => {
    map.pointer = null;
    readOut(figure, map);
  };
}

const shown = [...document.querySelectorAll("figure[data-map]")].map((one) => [one, data.maps[one.dataset.map]]);
await Promise.all(shown.flatMap(([, map]) => map.frames.map(unpack)));
for (const [figure, map] of shown) {
  draw(figure, map);
  follow(figure, map);
}
if (slider) {
  slider.oninput = () => {
    const label = data.labels[slider.valueAsNumber];
    document.getElementById("point-label").textContent = label;
    slider.setAttribute("aria-valuetext", label);
    for (const [figure, map] of shown) draw(figure, map);
  };
  slider.disabled = false;
}
document.body.classList.add("live");
