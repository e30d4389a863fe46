// Draws each chart from the JSON inside its figure, and saves it on request.
async function drawChart(figure) {
  const spec = JSON.parse(figure.querySelector("script").textContent);
  const options = { mode: figure.dataset.mode, renderer: "svg", actions: false };
  delete spec.$schema;
  const { view } = await vegaEmbed(figure.querySelector(".mk-canvas"), spec, options);
  const title = String(spec.title?.text ?? spec.title ?? "chart");
  for (const button of figure.querySelectorAll("button")) {
    button.addEventListener("click", async () => {
      const format = button.value;
      const link = document.createElement("a");
      link.href = await view.toImageURL(format, format === "png" ? 3 : 1);
      link.download = `${title.replace(/[^\p{L}\p{N}]+/gu, "-").slice(0, 80)}.${format}`;
      link.click();
    });
  }
}

for (const figure of document.querySelectorAll(".mk-chart")) {
  drawChart(figure).then(
    () => (figure.dataset.state = "drawn"),
    (error) => {
      figure.dataset.state = "failed";
      figure.querySelector(".mk-canvas").textContent = `This chart could not be drawn: ${error}`;
      console.error(error);
    },
  );
}
