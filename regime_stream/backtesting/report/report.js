
// Shows one run at a time, and unpacks its curves when it is first shown.

function draw(section) {
  const data = RegimeChart.unpack(JSON.parse(section.querySelector("script").textContent));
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
