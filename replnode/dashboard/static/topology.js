// The nodes as a tree with a pipe for each link. It grows to the right, or down if that does not fit.
import { h } from "./dom.js";
import { button, count, nodeName, size } from "./parts.js";

const LINK_WORDS = {
  stream: "streaming",
  down: "link down",
  window: "waiting for a fork",
  fork: "snapshot being made",
  transfer: "sending the snapshot",
  load: "loading the snapshot",
};
const VERDICTS = { ok: "→", sdown: "no answer from", odown: "agreed down:" };
// The least that panels.css gives them.
const CARD_PX = 260;
const LINK_PX = 180;

export function topology(state, width) {
  const drawn = new Map(); // each node's depth
  const isKnown = (name) => state.nodes.some((node) => node.name === name);
  const isRoot = (node) => !isKnown(linkTo(state, node)?.upstream);
  // Nodes that follow each other in a ring have no root, and come last.
  const ordered = [...state.nodes.filter(isRoot), ...state.nodes];
  const trees = ordered.map((node) => !drawn.has(node) && branch(state, node, drawn, 0));
  const fits = CARD_PX + Math.max(0, ...drawn.values()) * (LINK_PX + CARD_PX) <= width;
  return [h("div.forest", { class: !fits && "stacked" }, trees), sentinels(state)];
}

function linkTo(state, node) {
  return state.links.find((link) => link.replica === node.name);
}

function branch(state, node, drawn, depth) {
  drawn.set(node, depth);
  const followers = state.nodes
    .filter((other) => linkTo(state, other)?.upstream === node.name && !drawn.has(other))
    .map((other) => h("div.follower", null, pipe(state, other), branch(state, other, drawn, depth + 1)));
  return h(
    "div.branch",
    null,
    card(state, node),
    followers.length > 0 && h("div.followers", null, followers),
  );
}

function card(state, node) {
  const role = node.up ? node.role : node.problem ? "down" : "connecting";
  const upstream = linkTo(state, node)?.upstream;
  const isOrphan = upstream && !state.nodes.some((other) => other.name === upstream);
  const power = node.up
    ? button("Kill", "kill", node.name, "End the process at once, as a crash would")
    : button("Restart", "start", node.name, "Start it again, with whatever is on its disk");
  return h(
    "article.card",
    { class: node.trouble ? `${role} troubled` : role, "data-name": node.name },
    h("div.title", null, nodeName(state, node.name), h("span.badge", null, role), state.has_controls && power),
    h("p.quiet", null, [node.server, node.address !== node.name && node.address].filter(Boolean).join(" · ")),
    node.role && figures(node),
    node.up && h("p.chips", null, persistence(node)),
    isOrphan && h("p.quiet", null, `follows ${upstream}`),
    node.problem && h("p.problem", null, node.problem),
    node.trouble && h("p.problem", null, `It ${node.trouble}`),
  );
}

function figures(node) {
  const before = node.previous_replid ? `, and before that ${node.previous_replid}` : "";
  const figure = (name, value, title) =>
    h("div", { title }, h("dt", null, name), h("dd", { class: name }, value));
  return h(
    "dl",
    null,
    figure("offset", count(node.offset)),
    figure("id", node.replid.slice(0, 6), node.replid + before),
    figure("keys", count(node.keys)),
  );
}

function persistence({ persistence: disk, loading }) {
  const chip = (text, tone, title) => h("span.chip", { class: tone, title }, text);
  const aof = disk.aof_failing ? "failing" : disk.aof_rewriting ? "rewriting" : size(disk.aof_bytes);
  const rdb = disk.rdb_failing ? "failing" : `${count(disk.unsaved_changes)} unsaved`;
  return [
    disk.aof && chip(`AOF ${aof}`, disk.aof_failing && "bad", "A log of every write, on disk"),
    disk.rdb && chip(`RDB ${rdb}`, disk.rdb_failing && "bad", "Changes since the last snapshot on disk"),
    !disk.aof && !disk.rdb && chip(disk.rdb === null ? "no AOF" : "memory only"),
    disk.forked && chip("forked", "sync", "A child process is making a snapshot"),
    loading && chip("loading", "sync"),
  ];
}

function pipe(state, node) {
  const link = linkTo(state, node);
  const faults = link.faults.flatMap((words) => words.split(", "));
  const isHeld = link.state !== "down" && (faults.includes("hold") || faults.includes("blackhole"));
  const isCut = faults.includes("cut");
  const sync = state.syncs.find((other) => other.replica === node.name);
  const hasTwoChannels = sync?.channel && ["fork", "transfer", "load"].includes(link.state);
  const words = isCut ? "cut" : isHeld ? "held: nothing gets through" : LINK_WORDS[link.state];
  const details = [
    link.lag_bytes !== null && `${size(link.lag_bytes)} behind`,
    hasTwoChannels && "and the stream beside it",
    ...faults.filter((fault) => fault !== "hold" && fault !== "cut").map(describeFault),
  ];
  const buttons = isHeld || isCut || faults.includes("hold")
    ? button("Heal", "heal", node.name, "Let the link work again")
    : [
        button("Hold", "hold", node.name, "Keep the link up, but deliver nothing"),
        button("Cut", "cut", node.name, "Close the link, and keep it down"),
      ];
  return h(
    "div.link",
    { class: isHeld ? "held" : link.state, "data-name": node.name },
    h("p.state", null, words),
    h("p.quiet", null, details.filter(Boolean).join(" · ")),
    h("div.pipe"),
    hasTwoChannels && !isHeld && h("div.pipe.second", { title: "New writes, which the replica keeps until it has loaded" }),
    h("div.buttons", null, state.has_controls && node.up && buttons),
  );
}

function describeFault(fault) {
  const rate = /^throttle (\d+)$/.exec(fault);
  return rate ? `max ${size(Number(rate[1]))}/s`.replaceAll(" ", "\u00a0") : fault;
}

function sentinels(state) {
  const chips = state.sentinels.map(({ name, up, masters }) => {
    const verdicts = masters.map((master) => `${VERDICTS[master.status] ?? master.status} ${master.name}`);
    const isCalm = up && masters.every((master) => master.status === "ok");
    const said = up ? verdicts.join(", ") : "down";
    return h("span.chip", { class: isCalm ? "good" : "bad" }, h("b", null, name), ` ${said}`);
  });
  return chips.length > 0 && h("p.sentinels", null, "Sentinels elect the master:", chips);
}
