// A plant behind Eclipse Tahu's edge node client: node edge_node.js BROKER_URL STATE_FILE
// The least cost is at T = 62.5 and Tilt = -3. Like a controller, it keeps its setpoints through a restart.
const fs = require("fs");
const sparkplug = require("sparkplug-client");

const [serverUrl, stateFile] = process.argv.slice(2);
const state = fs.existsSync(stateFile) ? JSON.parse(fs.readFileSync(stateFile)) : { T: 80, Tilt: 4 };
const client = sparkplug.newClient({
  serverUrl, groupId: "Works", edgeNode: "Edge 1", clientId: "edge", username: "", password: "",
  mqttOptions: { reconnectPeriod: 100 },
});
let firstAlias = process.pid;

const cost = () => 5 + (state.T - 62.5) ** 2 / 10 + (state.Tilt + 3) ** 2;
const payload = (...metrics) => ({
  timestamp: Date.now(),
  metrics: metrics.map((metric) => ({ timestamp: Date.now(), ...metric })),
});
const tilt = (template) => ({
  type: "Template",
  value: { ...template, metrics: [{ name: "Tilt", type: "Int16", value: state.Tilt }] },
});
const zone = () => ({ alias: firstAlias, type: "Float", value: state.T });
const drum = () => ({ alias: firstAlias + 1, ...tilt({ isDefinition: false, templateRef: "Drum" }) });
const meter = () => ({ alias: firstAlias + 2, type: "Double", value: cost() });

function birth() {
  firstAlias += 1;
  client.publishNodeBirth(payload(
    { name: "Node Control/Rebirth", type: "Boolean", value: false },
    { name: "Drum", ...tilt({ isDefinition: true }) },
    { name: "Meter/Cost", ...meter() },
  ));
  const metrics = payload({ name: "Zone 1/T SP", ...zone() }, { name: "Drum 1", ...drum() });
  client.publishDeviceBirth("Kiln", metrics, { compress: true, algorithm: "GZIP" });
}

client.on("birth", birth);
client.on("ncmd", ({ metrics }) => {
  if (metrics.some(({ name, value }) => name === "Node Control/Rebirth" && value === true)) birth();
});
client.on("dcmd", (_device, { metrics }) => {
  const before = { ...state };
  for (const { alias, type, value } of metrics) {
    if (Number(alias) === firstAlias && type === "Float") state.T = value;
    if (Number(alias) === firstAlias + 1 && value.templateRef === "Drum") state.Tilt = value.metrics[0].value;
  }
  fs.writeFileSync(`${stateFile}.new`, JSON.stringify(state));
  fs.renameSync(`${stateFile}.new`, stateFile);
  console.log(JSON.stringify(state));
  const changed = [state.T !== before.T && zone(), state.Tilt !== before.Tilt && drum()].filter(Boolean);
  if (changed.length) {
    client.publishNodeData(payload(meter()), { compress: true });
    client.publishDeviceData("Kiln", payload(...changed));
  }
});
