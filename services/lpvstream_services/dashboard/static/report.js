// The self-contained page of `lpvstream fit --report`.
"use strict";

const report = JSON.parse(byId("data").textContent);
const subject = `Model of ${report.model.outputs.join(", ")}`;

document.title = `${subject} · lpvstream`;
setText(byId("name"), subject);
setNotice(byId("thinned"), report.trace.stride > 1 ? `one sample in ${report.trace.stride}` : null);
byId("download").href = URL.createObjectURL(new Blob([report.download], { type: "application/json" }));
drawTrace(report.trace);
drawModel(report.model);
new Explorer().show({ model: report.model });
