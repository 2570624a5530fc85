// Each replica's latest full sync, as a row of four steps.
import { h } from "./dom.js";
import { bar, count, nodeName, seconds, size } from "./parts.js";

const STEPS = [
  { phase: "window", title: "Window", hint: "Wait for more replicas", show: windowStep },
  { phase: "fork", title: "Fork", hint: "One snapshot for them all", show: forkStep },
  { phase: "transfer", title: "Transfer", hint: "It is sent to each replica", show: transferStep },
  { phase: "load", title: "Load", hint: "It replaces the old data", show: loadStep },
];
const MODES = { diskless: "diskless", disk: "disk-based" };
const CHANNELS = { rdb: "RDB channel", dual: "dual channel" };
const OUTCOMES = { done: "done", failed: "broke off" };
// A transfer that outgrows its estimate by more than this is shown without one.
const ESTIMATE_SLACK = 1.2;
const NEARLY_ALL = 0.98;

export const isRunning = (sync) => !(sync.phase in OUTCOMES);

export function syncs(state) {
  // A node that has since become the master is left out.
  const shown = state.syncs.filter((sync) => state.links.some((link) => link.replica === sync.replica));
  const heads = STEPS.map(({ phase, title, hint }, index) =>
    h(
      "div.step-head",
      { class: state.syncs.some((sync) => sync.phase === phase) && "active" },
      h("b", null, h("span.number", null, index + 1), title),
      h("p.quiet", null, hint),
    ),
  );
  return [
    h("div.sync-row", null, h("div"), heads),
    shown.map((sync) => row(state, sync)),
    !shown.length && h("p.empty", null, "None has been seen yet."),
  ];
}

function row(state, sync) {
  const seen = STEPS.findLastIndex(({ phase }) => phase in sync.seconds);
  const reached = sync.phase === "done" ? STEPS.length : seen;
  const steps = STEPS.map(({ phase, show }, index) => {
    const status = index < reached ? "past" : index > reached ? "ahead" : isRunning(sync) ? "active" : "failed";
    const [share, text] = status === "ahead" ? [0, ""] : show(sync, status === "active", state);
    const filled = status === "past" || status === "failed" ? 1 : share;
    return h("div.step", { class: `${status} ${phase}` }, bar(filled), h("p", null, text));
  });
  const attempt = sync.attempt > 1 && `attempt\u00a0${sync.attempt}`;
  const summary = [CHANNELS[sync.channel] ?? MODES[sync.mode], attempt, OUTCOMES[sync.phase]].filter(Boolean).join(", ");
  return h(
    "div.sync-row",
    { "data-name": sync.replica },
    h("div", null, nodeName(state, sync.replica), h("p.quiet", null, summary)),
    steps,
    sync.buffered_bytes > 0 && h("p.buffer.quiet", null, buffer(sync)),
  );
}

function buffer(sync) {
  const room = size(sync.buffered_bytes);
  return isRunning(sync)
    ? `New writes do not wait on the master: the replica keeps them in a buffer of ${room}.`
    : `The replica kept the new writes meanwhile, in a buffer of ${room}.`;
}

// A step gives [how far it is, or null if that is unknown; its caption].

function windowStep(sync, isActive) {
  if (!isActive) return [1, sync.mode === "disk" ? "none for a file" : took(sync, "window")];
  if (!sync.window_left_s) return [null, "waiting"];
  return [1 - sync.window_left_s / sync.window_s, `${seconds(sync.window_left_s)} left`];
}

function forkStep(sync, isActive, state) {
  if (!isActive && sync.fork_number === null) return [1, "forked"];
  if (!isActive) {
    const sharers = state.syncs.filter((s) => s.upstream === sync.upstream && s.fork_number === sync.fork_number);
    return [1, `fork ${sync.fork_number}${sharers.length > 1 ? `, shared by ${sharers.length}` : ""}`];
  }
  if (!sync.saved_keys) return [null, "writing the snapshot"];
  return [sync.saved_keys / sync.total_keys, `${count(sync.saved_keys)} keys written`];
}

function transferStep(sync, isActive) {
  const { received_bytes: received, total_bytes: total, expected_bytes: expected } = sync;
  if (!isActive) {
    const isWhole = total && sync.phase !== "failed";
    return [1, isWhole ? `${size(total)}, ${took(sync, "transfer")}` : took(sync, "transfer")];
  }
  if (total) return [received / total, `${size(received)} of ${size(total)}`];
  if (received < expected * ESTIMATE_SLACK) {
    return [Math.min(received / expected, NEARLY_ALL), `${size(received)} of about ${size(expected)}`];
  }
  return [null, `${size(received)} so far`];
}

function loadStep(sync, isActive) {
  if (!isActive) return [1, sync.loads_on_arrival ? "as it arrived" : took(sync, "load")];
  return sync.loaded_percent ? [sync.loaded_percent / 100, `${sync.loaded_percent}%`] : [null, "loading"];
}

function took(sync, phase) {
  return phase in sync.seconds ? seconds(sync.seconds[phase]) : "too quick to see";
}
