// Records what a plot draws as SVG, so that one drawing function gives both the screen and a vector file.

const ENTITIES: Record<string, string> = { "&": "&amp;", "<": "&lt;", ">": "&gt;", '"': "&quot;" };
const ANCHORS: Record<string, string> = { center: "middle", right: "end", end: "end" };

/** XML allows no control characters, not even as entities. */
const escaped = (text: string): string =>
  text.replace(/[&<>"]/g, (each) => ENTITIES[each]!).replace(/[\p{Cc}\p{Cs}\ufffe\uffff]/gu, " ");
const short = (value: number): number => Math.round(value * 100) / 100;

/** Drawing programs do not read "#rrggbbaa". */
function paint(property: "fill" | "stroke", colour: string): string {
  const [, solid, alpha] = /^(#[\da-f]{6})([\da-f]{2})$/i.exec(colour) ?? [];
  return solid
    ? `${property}="${solid}" ${property}-opacity="${short(Number.parseInt(alpha!, 16) / 255)}"`
    : `${property}="${escaped(colour)}"`;
}

/**
 * The part of a canvas's 2D context that the plots use. Text stays text, and an image stays an image.
 * A path must be drawn under the transform that it was made under.
 */
export class SvgPen {
  fillStyle = "#000000";
  strokeStyle = "#000000";
  globalAlpha = 1;
  lineWidth = 1;
  font = "11px sans-serif";
  textAlign = "left";
  textBaseline = "middle";
  private dash: number[] = [];
  /** How many groups are open. Each transform and each clip opens one, and `restore` closes them. */
  private depth = 0;
  private saved: Partial<SvgPen>[] = [];
  private path = "";
  private parts: string[] = [];

  constructor(
    private width: number,
    private height: number,
    private measure: (text: string, font: string) => number,
  ) {}

  save(): void {
    const { saved, path, parts, ...state } = this;
    saved.push(state);
  }

  restore(): void {
    const { depth } = this;
    Object.assign(this, this.saved.pop());
    this.parts.push("</g>".repeat(depth - this.depth));
  }

  translate(x: number, y: number): void {
    this.open(`transform="translate(${short(x)} ${short(y)})"`);
  }

  rotate(radians: number): void {
    this.open(`transform="rotate(${short((radians * 180) / Math.PI)})"`);
  }

  clip(): void {
    const id = `clip-${this.parts.length}`;
    this.parts.push(`<clipPath id="${id}"><path d="${this.path}"/></clipPath>`);
    this.open(`clip-path="url(#${id})"`);
  }

  setLineDash(dash: number[]): void {
    this.dash = dash;
  }

  beginPath(): void {
    this.path = "";
  }

  closePath(): void {
    if (this.path) this.path += "Z";
  }

  moveTo(x: number, y: number): void {
    if (Number.isFinite(x + y)) this.path += `M${short(x)} ${short(y)}`;
  }

  lineTo(x: number, y: number): void {
    if (Number.isFinite(x + y)) this.path += `${this.path ? "L" : "M"}${short(x)} ${short(y)}`;
  }

  rect(x: number, y: number, width: number, height: number): void {
    if (Number.isFinite(x + y + width + height))
      this.path += `M${short(x)} ${short(y)}h${short(width)}v${short(height)}h${short(-width)}Z`;
  }

  roundRect(x: number, y: number, width: number, height: number): void {
    this.rect(x, y, width, height);
  }

  /** Clockwise. It goes in two halves, since one SVG arc cannot make a whole circle. */
  arc(x: number, y: number, radius: number, from: number, to: number): void {
    if (!Number.isFinite(x + y)) return;
    const at = (angle: number) =>
      `${short(x + radius * Math.cos(angle))} ${short(y + radius * Math.sin(angle))}`;
    const half = `A${radius} ${radius} 0 0 1 `;
    this.path += `${this.path ? "L" : "M"}${at(from)}${half}${at((from + to) / 2)}${half}${at(to)}`;
  }

  fill(): void {
    if (this.path) this.add("path", `d="${this.path}" ${paint("fill", this.fillStyle)}`);
  }

  stroke(): void {
    const dash = this.dash.length ? ` stroke-dasharray="${this.dash.join(" ")}"` : "";
    const line = `${paint("stroke", this.strokeStyle)} stroke-width="${this.lineWidth}"${dash}`;
    if (this.path) this.add("path", `d="${this.path}" fill="none" stroke-linejoin="round" ${line}`);
  }

  fillRect(x: number, y: number, width: number, height: number): void {
    const { path } = this;
    this.beginPath();
    this.rect(x, y, width, height);
    this.fill();
    this.path = path;
  }

  measureText(text: string): { width: number } {
    return { width: this.measure(text, this.font) };
  }

  fillText(text: string, x: number, y: number, mostWidth = Infinity): void {
    if (!text || !Number.isFinite(x + y)) return;
    const [, weight, size = "11", family = ""] = /^(?:(\w+) )?([\d.]+)px (.*)$/.exec(this.font) ?? [];
    // Drawing programs ignore dominant-baseline, so the text is moved instead.
    const drop = Number(size) * ({ middle: 0.35, top: 0.8, bottom: -0.2 }[this.textBaseline] ?? 0);
    const attributes = [
      `x="${short(x)}" y="${short(y + drop)}" text-anchor="${ANCHORS[this.textAlign] ?? "start"}"`,
      `font-size="${size}" font-family="${escaped(family)}" ${paint("fill", this.fillStyle)}`,
      weight && `font-weight="${weight}"`,
      this.measureText(text).width > mostWidth && `textLength="${mostWidth}" lengthAdjust="spacingAndGlyphs"`,
    ];
    this.add("text", attributes.filter(Boolean).join(" "), escaped(text));
  }

  drawImage(image: HTMLCanvasElement, x: number, y: number, width: number, height: number): void {
    const place = `x="${short(x)}" y="${short(y)}" width="${short(width)}" height="${short(height)}"`;
    this.add("image", `${place} preserveAspectRatio="none" xlink:href="${image.toDataURL()}"`);
  }

  toString(): string {
    const { width, height } = this;
    const names = 'xmlns="http://www.w3.org/2000/svg" xmlns:xlink="http://www.w3.org/1999/xlink"';
    const head = `<svg ${names} width="${width}" height="${height}" viewBox="0 0 ${width} ${height}">`;
    return [head, ...this.parts.filter(Boolean), `${"</g>".repeat(this.depth)}</svg>\n`].join("\n");
  }

  private open(attributes: string): void {
    this.parts.push(`<g ${attributes}>`);
    this.depth++;
  }

  private add(tag: string, attributes: string, content = ""): void {
    const opacity = this.globalAlpha < 1 ? ` opacity="${this.globalAlpha}"` : "";
    this.parts.push(`<${tag} ${attributes}${opacity}>${content}</${tag}>`);
  }
}
