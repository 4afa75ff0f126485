
// Shows one run at a time, and unpacks its curves when it is first shown.

function unpack(text, ArrayType) {
  const raw = atob(text), bytes = new Uint8Array(raw.length);
  for (let i = 0; i < raw.length; i++) bytes[i] = raw.charCodeAt(i);
  return new ArrayType(bytes.buffer);
}

function draw(section) {
  const data = JSON.parse(section.querySelector("script").textContent);
  data.time = unpack(data.time, Float64Array);
  data.regime = unpack(data.regime, Int8Array);
  for (const series of data.panels.flatMap((panel) => panel.series)) series.values = unpack(series.values, Float32Array);
  section.querySelector(".thinned").textContent = data.thinned;
  section.chart = new RegimeChart(section.querySelector(".curves"));
  section.chart.setData(data);
}

function show(chosen) {
  document.querySelectorAll("section.run").forEach((section, place) => {
    section.hidden = place !== chosen;
    if (!section.hidden && !section.chart) draw(section);
  });
}

const chooser = document.getElementById("run");
chooser?.addEventListener("change", () => show(chooser.selectedIndex));
addEventListener("pageshow", () => show(chooser?.selectedIndex ?? 0));
