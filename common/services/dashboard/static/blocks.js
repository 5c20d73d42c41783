// What the page draws from block reports: the two charts over time, the table, and one block's bits.

import { drawChart, swatch } from "./chart.js";
import { byId, html, show, width } from "./dom.js";
import { UNKNOWN, capital, clock, count, percent, scaled, small } from "./format.js";

const TABLE_BLOCKS = 9;
export const MAX_USEFUL_ERROR_RATE = 0.11; // as in common/bb84.py; a test holds the two equal
const NO_BLOCK = "No block has ended yet.";

export function basisRate(block, basis) {
  const [errors, sifted] = [block[`errors_${basis}`], block[`n_${basis}`]];
  return errors === null || !sifted ? null : errors / sifted;
}

const shortPercent = (rate) => `${Number((100 * rate).toPrecision(3))}%`;
const gain = (block) => block.net_bits - block.lost_bits;
const gaveKey = (block) => block.outcome === "key";

export function showCharts(blocks, span) {
  // By the clock, as the status has it: a block's own seconds leave out the wait for its detections.
  const rates = blocks.map((block, index) => {
    const seconds = index ? block.finished_at - blocks[index - 1].finished_at : 0;
    return { block, rate: seconds > 0 ? gain(block) / seconds : null };
  }).slice(-span);
  const ratePoints = (wanted) =>
    rates.map(({ block, rate }) => [block.finished_at, gaveKey(block) === wanted ? rate : null]);
  drawChart("rate-chart", {
    series: [
      { name: "net", shape: "circle", line: true, area: true, points: ratePoints(true) },
      // What an abort cost is in the table. Here, two that end together would dwarf all else.
      { name: "aborted", shape: "cross", points: ratePoints(false).map(([t, rate]) => [t, rate === null ? null : 0]) },
    ],
    tick: (value) => (value ? scaled(value, "bit/s").join(" ") : "0"),
    summary: `The net key rate of the last ${rates.length} blocks. Blocks as CSV has the figures.`,
    empty: blocks.length ? "A rate needs two blocks." : NO_BLOCK,
  });

  const shown = blocks.slice(-span);
  const points = (value) => shown.map((block) => [block.finished_at, value(block)]);
  const mixed = (block) => (gaveKey(block) && block.errors_x === null ? block.error_rate : null);
  const series = [
    { name: "x", words: "X basis", shape: "circle", line: true, points: points((block) => basisRate(block, "x")) },
    { name: "z", words: "Z basis", shape: "square", line: true, points: points((block) => basisRate(block, "z")) },
    { name: "mixed", words: "Bases not recorded", shape: "circle", line: true, points: points(mixed) },
    { name: "aborted", words: "Aborted", shape: "cross", points: points((b) => (gaveKey(b) ? null : b.error_rate)) },
  ].filter((each) => each.points.some(([, value]) => value !== null));
  show("error-legend", series.map((each) => html("li", {}, swatch(each), each.words)));
  drawChart("error-chart", {
    series,
    tick: shortPercent,
    limit: { value: MAX_USEFUL_ERROR_RATE, words: `${shortPercent(MAX_USEFUL_ERROR_RATE)} in both bases leaves no key` },
    summary: `The error rate of the last ${shown.length} blocks. Blocks as CSV has the figures.`,
    empty: blocks.length ? "No block got far enough to show it." : NO_BLOCK,
  });
}

export function showTable(blocks, chosen) {
  if (!blocks.length) return show("blocks", html("p", { class: "empty" }, NO_BLOCK));
  const focused = document.activeElement.dataset.block;
  const heads = [["Block"], ["Ended", "optional"], ["Detections", "optional"], ["Errors"], ["Net bits"], ["Outcome"]];
  const row = (block) => html("tr", block === chosen ? { class: "chosen" } : {},
    html("td", {}, html("button", {
      type: "button", "data-block": block.block, "aria-pressed": block === chosen, "aria-label": `Block ${block.block}`,
    }, count(block.block))),
    html("td", { class: "optional" }, clock(block.finished_at)),
    html("td", { class: "optional" }, count(block.detections)),
    html("td", {}, percent(block.error_rate)),
    html("td", {}, count(gain(block))),
    html("td", { class: gaveKey(block) ? (block.warnings.length ? "warning" : "ok") : "error" },
      gaveKey(block) ? (block.warnings.length ? "! key, warning" : "✓ key") : "✕ aborted"));
  show("blocks", html("table", {},
    html("thead", {}, html("tr", {}, heads.map(([name, kind]) => html("th", { scope: "col", class: kind ?? "" }, name)))),
    html("tbody", {}, blocks.slice(-TABLE_BLOCKS).reverse().map(row))));
  if (focused) byId("blocks").querySelector(`[data-block="${Number(focused)}"]`)?.focus({ preventScroll: true });
}

export function showBlock(block) {
  show("block-title", block ? `Where the bits went: block ${count(block.block)}` : "Where the bits went");
  if (!block) return show("block", html("p", { class: "empty" }, NO_BLOCK));

  // A stage is a bar from zero. A loss hangs from the end of what was left before it.
  let level = 0;
  const rows = [];
  const add = (kind, name, from, size, figure) => rows.push(html("tr", { class: kind },
    html("th", { scope: "row" }, name),
    html("td", { class: "track" }, size > 0 && html("div", {
      style: { marginLeft: width(from, block.detections), width: width(size, block.detections) },
    })),
    html("td", {}, count(figure))));
  function stage(name, size, kind = "stage") {
    level = size;
    add(kind, name, 0, size, size);
  }
  function loss(name, size) {
    if (size <= 0) return;
    level -= size;
    add("loss", name, level, size, -size);
  }

  stage("Detections", block.detections);
  if (block.sifted_bits) {
    loss("Bases differ", block.detections - block.sifted_bits);
    stage("Sifted", block.sifted_bits);
  }
  if (gaveKey(block)) {
    loss("Disclosed", block.disclosed_bits);
    loss("Parities, in the clear", block.parities_encrypted ? 0 : block.parity_bits);
    loss("Privacy amplification", level - block.key_bits);
    stage("Key, ℓ", block.key_bits);
    loss("Parities, encrypted", block.parities_encrypted ? block.parity_bits : 0);
    loss("Tags", block.tag_bits);
  } else {
    loss("Dropped", level);
  }
  stage("Net key", block.net_bits, "stage result");

  const notes = gaveKey(block)
    ? `ε = ${small(block.epsilon)}, ζ = ${small(block.zeta)}. Reconciled by ${block.reconciliation} in ` +
      `${count(block.round_trips)} round trips, f_total = ${block.f_total?.toFixed(3) ?? UNKNOWN}.`
    : `It cost the pool ${count(block.lost_bits)} bits, and counts as ζ = ${small(block.zeta)}.`;
  show("block",
    html("table", { class: "waterfall" }, html("tbody", {}, rows)),
    block.reason && html("p", { class: "notice error" }, `No key: ${block.reason}`),
    block.warnings.map((warning) => html("p", { class: "notice" }, capital(warning))),
    html("p", { class: "quiet" }, notes),
    gaveKey(block) && restsOn(block));
}

// Briefly: what cost key, and the names of the rest. A report from before these were listed has only its sentence.
function restsOn(block) {
  if (!block.rests_on.length) return html("p", { class: "quiet" }, `Assumes: ${block.assumptions}`);
  const groups = ["declared", "tested", "assumed"].map((status) => {
    const items = block.rests_on.filter((each) => each.status === status).map((each) =>
      html("span", { title: each.detail }, each.paid_bits ? `${each.item} (${count(each.paid_bits)} bits)` : each.item));
    return items.length ? [` ${capital(status)}: `, items.map((item, index) => [index ? ", " : "", item]), "."] : [];
  });
  return html("p", { class: "quiet", id: "rests-on" }, "What ζ rests on.", groups);
}
