"""Finds what a page shows that is meant for a program: names in snake_case, and times in UTC."""

WATCH_CANVASES = """{
  const fillText = CanvasRenderingContext2D.prototype.fillText;
  window.painted = new Set();
  CanvasRenderingContext2D.prototype.fillText = function (text, ...rest) {
    painted.add(String(text));
    return fillText.call(this, text, ...rest);
  };
}"""
"""An init script. With it, the text that plots draw is looked at too."""

FIND = r"""() => {
  const texts = [...(window.painted ?? [])];
  const walker = document.createTreeWalker(document.body, NodeFilter.SHOW_TEXT);
  while (walker.nextNode()) {
    const { parentElement: element, data } = walker.currentNode;
    // What is to be typed into a script or a protocol keeps its names.
    if (element.closest("code, pre, textarea, noscript, .editor")) continue;
    if ((element.closest("select") ?? element).checkVisibility()) texts.push(data);
  }
  for (const element of document.querySelectorAll("[aria-label], [placeholder]"))
    texts.push(element.getAttribute("aria-label") ?? "", element.getAttribute("placeholder") ?? "");
  const zoned = Intl.DateTimeFormat().resolvedOptions().timeZone !== "UTC";
  const forPrograms = (text) => /\b[a-z][a-z0-9]*_[a-z0-9]/i.test(text) || (zoned && /\d UTC/.test(text));
  return [...new Set(texts.filter(forPrograms))];
}"""
