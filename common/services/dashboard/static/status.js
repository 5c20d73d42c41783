// What the page draws from the status: the state, the figures, the pool, the input and the ledger.

import { MAX_USEFUL_ERROR_RATE, basisRate } from "./blocks.js";
import { byId, html, show, width } from "./dom.js";
import { UNKNOWN, ago, bits, capital, clock, count, day, label, percent, scaled, small, utcDate } from "./format.js";

const SYMBOLS = { ok: "✓", warning: "!", error: "✕" };
const CERTIFICATES = {
  daemon: "This daemon",
  link: "Its link",
  authority: "Its authority",
  peer: "The peer",
  peer_authority: "The peer's authority",
  client: "The first client",
};
const LEDGER = {
  pre_shared: ["Pre-shared", +1],
  distilled: ["Distilled", +1],
  parities: ["Parities", -1],
  tags: ["Tags", -1],
  verification: ["Verification", -1],
  skipped: ["Skipped", -1],
  taken: ["Keys taken", -1],
  fetched: ["Keys fetched", -1],
  expired: ["Keys expired", -1],
  secrets: ["New secrets", -1],
  damaged: ["Damaged", -1],
  discarded: ["Discarded", -1],
};
const RARE = ["damaged", "discarded"]; // shown only once they have happened

export function showStatus(status, blocks, now) {
  const party = capital(status.party);
  showHeadline(status.severity, status.headline, capital(status.reason));
  document.title = `${SYMBOLS[status.severity]} ${party}: ${status.headline}`;
  document.body.classList.remove("lost");
  byId("facts").hidden = false;
  byId("simulated").hidden = !status.simulated;
  show("party", party);
  show("warnings", status.warnings.map((warning) => html("li", { class: "notice" }, `Warning: ${warning}`)));
  showSteps(status);
  showTiles(status, blocks, now);
  showPool(status);
  showInput(status);
  showCertificates(status.certificates);
  show("ledger", Object.entries(LEDGER)
    .filter(([purpose]) => status.ledger[purpose] || !RARE.includes(purpose))
    .map(([purpose, [name, sign]]) => pair(name, signed(sign * status.ledger[purpose]))));
  show("footer",
    `Updated at ${clock(now)} · link ${status.link_address} · qkdpost ${status.version} on ${status.instruction_set}`);
}

export function showLost(lastHeard, cause) {
  const stale = lastHeard ? ` All below is as it was on ${day(lastHeard)} at ${clock(lastHeard)}.` : "";
  showHeadline("error", "No answer from the daemon", `${cause} This page keeps trying.${stale}`);
  document.title = `${SYMBOLS.error} No answer from the daemon`;
  document.body.classList.add("lost");
  byId("steps").hidden = true;
}

function showHeadline(severity, headline, reason) {
  byId("link").className = severity;
  show("symbol", SYMBOLS[severity]);
  show("headline", headline);
  show("reason", reason);
}

function showSteps({ step, progress }) {
  const items = [...byId("steps").children];
  const current = items.findIndex((item) => item.textContent === step);
  byId("steps").hidden = false;
  items.forEach((item, index) => {
    item.ariaCurrent = index === current ? "step" : null;
    item.style.setProperty("--done", width(index < current ? 1 : index === current ? Math.max(progress, 0.1) : 0, 1));
  });
}

function showTiles(status, blocks, now) {
  const tile = (name, [figure, unit], note, kind = "") => html("div", { class: `card ${kind}` },
    html("dt", {}, name),
    html("dd", { class: "figure" }, figure, unit && html("span", {}, ` ${unit}`)),
    html("dd", { class: "quiet" }, note));

  const newest = blocks.at(-1);
  const newestKey = blocks.findLast(({ outcome }) => outcome === "key");
  const rate = status.net_bits_per_second === null ? null : scaled(status.net_bits_per_second, "bit/s");
  const keepsAborting = status.severity === "error" && status.aborts_in_a_row > 0;
  const makesKey = status.state === "running" && !keepsAborting;
  const rateNote = `${makesKey ? "" : `${rate?.join(" ")} `}over the last ten blocks`;
  const errorRate = newest?.error_rate ?? null;
  const inARow = status.aborts_in_a_row ? `${count(status.aborts_in_a_row)} since the last key` : "";
  const target = [`ζ ${small(status.zeta)},`, `ε ${small(status.epsilon)}`];
  show("tiles",
    tile("Net key rate", rate ? (makesKey ? rate : ["0", "bit/s"]) : [UNKNOWN], rate ? rateNote : "needs two blocks"),
    tile("Error rate", [percent(errorRate)], errorNote(newest), errorRate > MAX_USEFUL_ERROR_RATE ? "error" : ""),
    tile("Blocks with key", [count(status.blocks_committed)],
      newestKey ? `the newest ended ${ago(now - newestKey.finished_at)}` : `none ${status.blocks_committed ? "of late" : "yet"}`),
    tile("Aborted blocks", [count(status.blocks_aborted)],
      inARow || `${count(status.dropped_detections)} detections dropped`, inARow && "error"),
    tile("Failed tags", [count(status.failed_tags)], "messages that were not authentic", status.failed_tags ? "error" : ""),
    tile("Sum of ζ", [small(status.zeta_sum)], ["each block:", target.map((part) => [" ", html("span", {}, part)])]));
}

function errorNote(block) {
  if (!block) return "no block yet";
  if (block.errors_x !== null) return `X ${percent(basisRate(block, "x"))} · Z ${percent(basisRate(block, "z"))}`;
  if (block.errors !== null) return "the bases are not recorded";
  return block.error_rate === null ? "the last block did not show it" : "estimated, in both bases";
}

function showPool(status) {
  const gauge = (name, level, top, start, end, floor) => html("div", { class: "gauge" },
    html("div", { class: "ends" }, html("span", {}, name), html("strong", {}, bits(level))),
    html("div", { class: "bar" },
      html("div", { class: "level", style: { width: width(level, top) } }),
      floor && html("div", { class: "floor", style: { left: width(floor, top) } })),
    html("div", { class: "ends quiet" }, html("span", {}, start), html("span", {}, end)));
  show("pool",
    gauge("For clients", status.available_bits, status.capacity_bits,
      `${bits(status.takeable_bits)} takeable here`, `capacity ${bits(status.capacity_bits)}`),
    gauge("For authentication", status.authentication_bits, status.authentication_peak_bits,
      `▲ floor ${bits(status.floor_bits)}`, `peak ${bits(status.authentication_peak_bits)}`, status.floor_bits),
    html("dl", { class: "pairs" },
      pair("256-bit keys to take here", count(Math.floor(status.takeable_bits / 256))),
      status.weaker_bits > 0 && pair(`Weaker key, with ζ up to ${small(status.pool_zeta)}`, bits(status.weaker_bits)),
      pair("Reserve for tags and parities", bits(status.reserve_bits))));
}

function showInput(status) {
  byId("trouble").hidden = !status.input_trouble;
  show("trouble", status.input_trouble);
  show("input-notes", status.input_notes.map((note) => html("li", {}, note)));
  show("input",
    pair("Kind", status.input_kind),
    status.p_x !== null && pair("Bias p_x", status.p_x.toFixed(3)),
    status.recommended_p_x !== null && pair("Recommended p_x", status.recommended_p_x.toFixed(3)),
    Object.entries(status.input).map(([name, number]) => pair(label(name), count(number))));
}

// Of each role, the one that expires first.
function showCertificates(certificates) {
  show("certificates", Object.entries(CERTIFICATES).map(([role, name]) => {
    const first = certificates.find((each) => each.role === role);
    return first && pair(name, html("span", { title: first.name }, utcDate(first.expires_at)));
  }));
}

const signed = (number) => (number ? `${number > 0 ? "+" : ""}${bits(number)}` : "0");

const pair = (name, value) => html("div", {}, html("dt", {}, name), html("dd", {}, value));
