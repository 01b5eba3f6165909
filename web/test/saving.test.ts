import assert from "node:assert/strict";
import test from "node:test";
import { csvOf } from "../src/lib/csv";
import { SvgPen } from "../src/plot/svg";

test("a CSV file keeps every digit, and its text is never a formula", () => {
  const rows = [
    ["=1+1", " @x", 'a "b", c', "two\nlines"],
    [-1.23456789012e-7, NaN, null, true],
  ];
  assert.equal(csvOf(rows), `\ufeff'=1+1,' @x,"a ""b"", c","two\nlines"\r\n-1.23456789012e-7,,,true\r\n`);
});

test("an SVG file keeps text as text, and closes its groups", () => {
  const pen = new SvgPen(10, 10, () => 1);
  pen.save();
  pen.translate(1, 2);
  pen.fillStyle = "#11223380";
  pen.fillText("<b>&\u0000", 0, 0);
  pen.restore();
  pen.rotate(Math.PI);
  pen.fillRect(0, 0, 2, NaN);
  pen.fillRect(0, 0, 2, 3);
  const lines = String(pen).split("\n").slice(1, -1);
  assert.match(lines[1]!, /fill="#112233" fill-opacity="0.5">&lt;b&gt;&amp; <\/text>$/);
  assert.deepEqual(lines.slice(2), [
    "</g>",
    '<g transform="rotate(180)">',
    '<path d="M0 0h2v3h-2Z" fill="#000000"></path>',
    "</g></svg>",
  ]);
});
