// Saving a plot as SVG or PNG. Both are drawn afresh, under a caption and a legend.
import { fileName, save } from "../lib/save";
import { Button } from "../ui/button";
import { fitted, ink, penFor } from "./ink";
import { SvgPen } from "./svg";

type Pen = CanvasRenderingContext2D;

export interface Figure {
  width: number;
  height: number;
  caption: string;
  legend?: { name: string; colour: string }[];
  /** In CSS pixels, with what `SvgPen` has of a canvas's context. */
  draw(pen: Pen, width: number, height: number): void;
}

/** Enough for print: 288 dots an inch at the size on the screen. */
const PNG_DENSITY = 3;
const LEGEND_ROW = 16;

function measure(text: string, font: string): number {
  ruler.font = font;
  return ruler.measureText(text).width;
}
const ruler = document.createElement("canvas").getContext("2d")!;

function compose(figure: Figure, penOf: (width: number, height: number) => Pen): void {
  const { width, height, caption, legend = [] } = figure;
  let [x, y] = [10, 37];
  const keys = legend.map((key) => {
    const room = measure(key.name, ink().font) + 30;
    if (x > 10 && x + room > width) [x, y] = [10, y + LEGEND_ROW];
    x += room;
    return { ...key, x: x - room, y };
  });
  const head = keys.length ? y + 11 : 30;
  const pen = penOf(width, height + head);
  pen.fillStyle = ink().surface;
  pen.fillRect(0, 0, width, height + head);
  pen.fillStyle = ink().text;
  pen.font = `600 ${ink().font.replace("11px", "13px")}`;
  pen.fillText(fitted(pen, caption, width - 20), 10, 17);
  pen.font = ink().font;
  for (const key of keys) {
    pen.fillStyle = key.colour;
    pen.fillRect(key.x, key.y - 2, 12, 3);
    pen.fillStyle = ink().text;
    pen.fillText(key.name, key.x + 16, key.y);
  }
  pen.translate(0, head);
  figure.draw(pen, width, height);
}

function savePng(figure: Figure): void {
  const canvas = document.createElement("canvas");
  compose(figure, (width, height) => penFor(canvas, width, height, PNG_DENSITY));
  canvas.toBlob((picture) => picture && save(picture, fileName(figure.caption, "png")));
}

function saveSvg(figure: Figure): void {
  let pen: unknown;
  compose(figure, (width, height) => {
    pen = new SvgPen(width, height, measure);
    return pen as Pen;
  });
  save(new Blob([String(pen)], { type: "image/svg+xml" }), fileName(figure.caption, "svg"));
}

/** The two buttons that save a plot. `Chart` and `Canvas` have them already. */
export function SaveFigure({ label, look, figure }: { label: string; look?: "quiet"; figure(): Figure }) {
  return (
    <span class="joined plot-save">
      <Button look={look} label={`Save as PNG: ${label}`} onClick={() => savePng(figure())}>
        PNG
      </Button>
      <Button look={look} label={`Save as SVG: ${label}`} onClick={() => saveSvg(figure())}>
        SVG
      </Button>
    </span>
  );
}
