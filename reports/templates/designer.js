const byId = (id) => document.getElementById(id);
const form = byId("form");
let latest = 0; // numbers the requests, so that a late answer to an earlier one is dropped
let job = null;

for (const tab of form.querySelectorAll("[role=tab]")) {
  tab.addEventListener("click", () => {
    for (const other of form.querySelectorAll("[role=tab]")) {
      other.setAttribute("aria-selected", other === tab);
      byId(other.getAttribute("aria-controls")).hidden = other !== tab;
    }
  });
}

// A disabled field is hidden and is not sent.
function showRelevantFields() {
  const fields = form.elements;
  const sequential = fields.protocol.value === "pcasl";
  const labelsVary = !sequential || fields.optimize_ld.checked || fields.multi_ld.checked;
  const relevant = {
    scan_had_size: !sequential,
    scan_slicedt: Number(fields.scan_nslices.value) > 1,
    scan_suppression_time: fields.scan_suppression.value !== "0",
    optimize_ld: sequential,
    multi_ld: sequential,
    shorten_labels: sequential,
    ld_min: labelsVary,
    ld_max: labelsVary,
    ld_step: labelsVary,
  };
  for (const [name, shown] of Object.entries(relevant)) {
    fields[name].disabled = fields[name].closest("label").hidden = !shown;
  }
}

async function call(path, body) {
  const post = { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) };
  const response = await fetch(path, body ? post : {}).catch(() => {
    throw new Error("The designer has stopped. Start it again with: aslflow design --serve");
  });
  const answer = await response.json();
  if (answer.error) throw new Error(answer.error, { cause: answer.field });
  return answer;
}

function show(state, status, error = "") {
  form.dataset.state = state;
  byId("status").textContent = status;
  byId("error").textContent = error;
  byId("error").hidden = !error;
  byId("cancel").disabled = state !== "running" || !job;
  if (state !== "running") byId("progress").value = state === "done" ? 1 : 0;
}

function markFault(name) {
  for (const field of form.querySelectorAll("[aria-invalid]")) field.removeAttribute("aria-invalid");
  const field = name && form.elements[name];
  if (!field) return;
  field.setAttribute("aria-invalid", true);
  form.querySelector(`[aria-controls=${field.closest("[role=tabpanel]").id}]`).click();
  field.focus({ preventScroll: true });
}

async function run(path) {
  const request = ++latest;
  const sent = JSON.stringify([...new FormData(form)]);
  job = null;
  byId("output").classList.add("stale");
  byId("progress").value = 0;
  markFault(null);
  show("running", "Starting…");
  try {
    const own = (await call(path, Object.fromEntries(new FormData(form)))).job;
    let answer = await call(own);
    while (request === latest && answer.state === "running") {
      job = own;
      byId("progress").value = answer.progress;
      show("running", path === "/score" ? "Scoring…" : `Searching: ${Math.round(100 * answer.progress)}%`);
      await new Promise((resolve) => setTimeout(resolve, 150));
      answer = await call(own);
    }
    if (request !== latest) return;
    if (answer.state === "cancelled") return show("cancelled", "Cancelled.");
    byId("results").innerHTML = answer.results;
    for (const link of byId("downloads").querySelectorAll("a")) link.href = `${own}/${link.download}`;
    byId("downloads").hidden = false;
    byId("output").classList.toggle("stale", sent !== JSON.stringify([...new FormData(form)]));
    show("done", path === "/score" ? "Protocol set." : "Optimised.");
  } catch (error) {
    if (request !== latest) return;
    markFault(error.cause);
    show("failed", "", error.message);
  }
}

form.addEventListener("change", showRelevantFields);
form.addEventListener("input", () => {
  showRelevantFields();
  byId("output").classList.add("stale");
  if (form.dataset.state === "done") byId("status").textContent = "The settings have changed. Press Set protocol or Optimise to update the results.";
});
form.addEventListener("submit", (event) => {
  event.preventDefault();
  run("/score");
});
byId("optimise").addEventListener("click", () => run("/optimise"));
byId("cancel").addEventListener("click", () => call(`${job}/cancel`, {}).catch(() => {}));
showRelevantFields();
run("/score");
