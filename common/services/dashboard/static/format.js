// Numbers and times, as the page writes them.

export const UNKNOWN = "–";
const PREFIXES = ["", "k", "M", "G", "T", "P"];

const minus = (text) => text.replace("-", "−");

export const count = (number) => minus(Math.round(number).toLocaleString("en-US"));

export const percent = (rate) => (rate === null ? UNKNOWN : `${(100 * rate).toFixed(2)}%`);

// Three digits, and the unit with its prefix: ["1.25", "Mbit"].
export function scaled(number, unit) {
  const rounded = Number(number.toPrecision(3));
  const power = Math.max(0, Math.min(PREFIXES.length - 1, Math.floor(Math.log10(Math.abs(rounded) || 1) / 3)));
  return [minus(String(Number((rounded / 1000 ** power).toPrecision(3)))), PREFIXES[power] + unit];
}

export const bits = (number) => scaled(number, "bit").join(" ");

// As the settings and the command line write it.
export const small = (number) => (number ? Number(number.toPrecision(3)).toExponential() : "0");

export const clock = (seconds) => new Date(1000 * seconds).toLocaleTimeString("en-GB");

export const day = (seconds) => new Date(1000 * seconds).toLocaleDateString("en-GB", { day: "numeric", month: "short" });

export const utcDate = (seconds) => new Date(1000 * seconds).toISOString().slice(0, 10);

export function ago(seconds) {
  const [size, unit] = [[86400, "days"], [3600, "h"], [60, "min"]].find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return `${Math.max(0, Math.floor(seconds / size))} ${unit} ago`;
}

export const capital = (words) => words.charAt(0).toUpperCase() + words.slice(1);

export const label = (name) => capital(name.replace(/_(ps|ns|ppb)$/, ", $1").replaceAll("_", " "));
