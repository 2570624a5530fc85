// Asks for the state several times a second, draws it, and sends what the buttons ask for.
import { h, render } from "./dom.js";
import { backlog, lagChart } from "./lag.js";
import { button, colour, count, nodeName } from "./parts.js";
import { isRunning, syncs } from "./syncs.js";
import { topology } from "./topology.js";

const PERIOD_MS = 200;
const HIDDEN_PERIOD_MS = 2000;
const TIMEOUT_MS = 5000;
const NOTICE_MS = 8000;

const panel = (id) => document.getElementById(id);
let noticeTimer;

function headline(state) {
  const names = (items) => new Intl.ListFormat("en").format(items);
  const verb = (items, one, many) => `${names(items)} ${items.length > 1 ? many : one}`;
  const down = state.nodes.filter((node) => node.problem).map((node) => node.name);
  const syncing = state.syncs.filter(isRunning).map((sync) => sync.replica);
  const isStuck = (link) => link.state === "down" || /hold|blackhole/.test(link.faults.join());
  const stuck = state.links.filter(isStuck).map((link) => link.replica);
  const hasMaster = state.nodes.some((node) => node.up && node.role === "master");
  const isUpToYou = state.has_controls && !hasMaster && !state.sentinels.length;
  const advice = isUpToYou ? ". Nothing takes writes until you restart or fail over" : "";
  const looping = state.syncs.filter((sync) => isRunning(sync) && sync.attempt > 1 && !sync.channel);
  const troubled = state.nodes.filter((node) => node.trouble).map((node) => node.name);
  if (troubled.length) return ["bad", `${verb(troubled, "lacks its", "lack their")} master’s data`];
  if (looping.length) return ["warn", `${verb(looping.map((sync) => sync.replica), "has", "have")} to sync all over again`];
  if (syncing.length) return ["sync", `${verb(syncing, "is", "are")} in a full sync`];
  if (down.length) return ["bad", `${verb(down, "is", "are")} down${advice}`];
  if (stuck.length) return ["warn", `${verb(stuck, "gets", "get")} no writes`];
  if (!state.links.length) return ["", "No replica is attached"];
  return ["good", "Every replica follows the live stream"];
}

function toolbar() {
  return [
    button("Diskless full sync", "sync-diskless", "", "The snapshot goes from the fork straight to the replicas"),
    button("Disk-based full sync", "sync-disk", "", "The snapshot is saved to a file, which is then sent"),
    button("Sync loop and cure", "sync-loop", "", "Writes outrun a full sync again and again, until a second channel ends that"),
    button("Fail over", "failover", "", "Let a replica catch up, and make it the master"),
    button("Crash and fail over", "crash", "", "Kill the master while the replica that takes over is behind"),
  ];
}

function writer(state) {
  const { acknowledged, lost, writes_to } = state.writer;
  const figure = (name, number, tone) => h("div", { class: tone }, h("dt", null, name), h("dd", { class: name }, count(number)));
  return [
    h("dl", null, figure("acknowledged", acknowledged), figure("lost", lost, lost ? "bad" : "good")),
    writes_to ? h("p", null, "It writes to ", nodeName(state, writes_to)) : h("p.warn", null, "No write is getting through"),
  ];
}

function timeline(state) {
  const items = state.events.toReversed().map(({ at_s, tone, text }) => {
    const clock = new Date(at_s * 1000).toLocaleTimeString("en-GB");
    return h("li", { class: tone }, h("time", null, clock), withNames(state, text));
  });
  return h("ol", null, items);
}

function withNames(state, text) {
  const isName = (word) => state.nodes.some((node) => node.name === word);
  return text
    .split(/( |, |: |'s )/)
    .map((word) => (isName(word) ? h("b", { class: colour(state, word) }, word) : word));
}

function showHeadline(tone, words) {
  render(panel("headline"), h("span.chip", { class: tone }, words));
}

function draw(state) {
  showHeadline(...headline(state));
  render(panel("toolbar"), state.has_controls && toolbar());
  panel("writer").parentElement.hidden = !state.writer;
  render(panel("writer"), state.writer && writer(state));
  render(panel("topology"), topology(state, panel("topology").clientWidth));
  render(panel("syncs"), syncs(state));
  render(panel("lag"), lagChart(state, panel("lag").clientWidth));
  render(panel("backlog"), backlog(state));
  render(panel("timeline"), timeline(state));
}

async function refresh() {
  const state = await fetch("api/state?names=shown", { signal: AbortSignal.timeout(TIMEOUT_MS) })
    .then((response) => response.json())
    .catch(() => null);
  setTimeout(refresh, document.hidden || !state ? HIDDEN_PERIOD_MS : PERIOD_MS);
  document.body.classList.toggle("stale", !state);
  if (state) draw(state);
  else showHeadline("bad", "The dashboard does not answer; this is the last that it showed");
}

function showNotice(text) {
  clearTimeout(noticeTimer);
  Object.assign(panel("notice"), { textContent: text, hidden: !text });
  if (text) noticeTimer = setTimeout(showNotice, NOTICE_MS, "");
}

async function act({ action, node }) {
  showNotice("");
  document.body.classList.add("busy");
  const refusal = await fetch("api/action?names=shown", {
    method: "POST",
    headers: { "content-type": "application/json" },
    body: JSON.stringify({ action, node }),
  })
    .then((response) => response.text())
    .catch(() => "The dashboard does not answer.");
  document.body.classList.remove("busy");
  showNotice(refusal);
}

document.addEventListener("click", ({ target }) => target.dataset?.action && act(target.dataset));
refresh();
