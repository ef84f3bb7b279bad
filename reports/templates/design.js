// The kinetic chart holds the curves of every step of the slider; one style rule shows the chosen step.
document.addEventListener("input", ({ target }) => {
  if (target.id !== "att") return;
  document.getElementById("att-step").textContent = `.curve:not(.step-${target.value}) { display: none; }`;
  document.getElementById("att-value").value = JSON.parse(target.dataset.atts)[target.value].toFixed(2);
});
