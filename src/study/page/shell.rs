//! What surrounds the body: the style, and for a live page the script that fetches it again and again.

use super::body::body;
use super::html::escaped;
use super::view::View;
use crate::Result;

/// Whatever the body holds, it can neither run nor load anything.
const SAVED_POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'";
pub const LIVE_POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; script-src 'self'; connect-src 'self'; frame-ancestors 'none'";

const STYLE: &str = r##"
:root { color-scheme: light dark; --text: #222; --faint: #555; --paper: #fff; --rule: #e4e4e4; --ok: #dff3ea; --suspect: #fdeede; --lost: #f7d9d4 }
@media (prefers-color-scheme: dark) {
  :root { --text: #e6e6e6; --faint: #aaa; --paper: #16181b; --rule: #34383d; --ok: #14382a; --suspect: #46320f; --lost: #521f1a }
}
body { font: 15px/1.45 sans-serif; color: var(--text); background: var(--paper); max-width: 1500px; margin: 0 auto; padding: 0 1em 1em; overflow-wrap: anywhere }
h1, h2 { font-size: 1.2em; margin: 1em 0 .4em }
#state { position: sticky; top: 0; z-index: 1; margin: 0 -1em; padding: .4em 1em; background: var(--paper); border-bottom: 1px solid var(--rule); max-height: 30vh; overflow-y: auto }
.verdict { padding: .6em 1em; border-radius: 6px }
.verdict p { margin: .3em 0 }
.verdict strong { font-size: 1.5em }
.verdict.ok { background: var(--ok) }
.suspect, #state.suspect { background: var(--suspect) }
.lost, #state.lost { background: var(--lost) }
.gone .verdict { background: var(--rule) }
.note { color: var(--faint); margin: .4em 0 }
.scrolls { overflow-x: auto; container-type: inline-size }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { text-align: left; vertical-align: top; padding: 2px 16px 2px 0; border-top: 1px solid var(--rule) }
th { vertical-align: bottom; overflow-wrap: break-word; max-width: 20em }
td { white-space: nowrap }
.names td:first-child { white-space: normal }
.reason td { white-space: normal; border-top: 0; padding-right: 0 }
.reason p { position: sticky; left: 0; max-width: 100cqw; margin: 0 }
.charts, .columns { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(100%, 380px), 1fr)); gap: 8px 24px; align-items: end }
.columns { align-items: start }
figure { margin: 0 }
figcaption { font-weight: bold }
svg { display: block; width: 100%; max-width: 480px; height: auto }
svg text { fill: var(--text) }
svg [fill="#FFFFFF"] { fill: none }
svg [stroke="#000000"] { stroke: var(--text) }
"##;

pub const SCRIPT: &str = r#"// Nodes are changed in place, so that a swipe goes on. A part that holds the selection waits.
function patch(old, fresh) {
  if (old.isEqualNode(fresh)) return;
  if (old.nodeName !== fresh.nodeName || old.nodeType !== Node.ELEMENT_NODE) return old.replaceWith(fresh);
  const selection = getSelection();
  if (old.nodeName === "SECTION" && !selection.isCollapsed && selection.containsNode(old, true)) return;
  for (const name of old.getAttributeNames()) if (!fresh.hasAttribute(name)) old.removeAttribute(name);
  for (const { name, value } of fresh.attributes) old.setAttribute(name, value);
  const [olds, freshes] = [[...old.childNodes], [...fresh.childNodes]];
  freshes.forEach((node, index) => index < olds.length ? patch(olds[index], node) : old.append(node));
  olds.slice(freshes.length).forEach(node => node.remove());
}
async function refresh() {
  try {
    // A suspended process accepts the connection, and never answers.
    const reply = await fetch("/", { signal: AbortSignal.timeout(4000) });
    if (!reply.ok) throw new Error(reply.statusText);
    const fresh = new DOMParser().parseFromString(await reply.text(), "text/html");
    document.title = fresh.title;
    patch(document.querySelector("main"), fresh.querySelector("main"));
  } catch {
    const state = document.getElementById("state");
    if (state.dataset.over === "false") {
      document.querySelector("main").className = "gone";
      state.className = "lost";
      state.firstChild.textContent = "Stopped: aircomp no longer answers, so it was killed or suspended.";
    }
  }
  setTimeout(refresh, 500);
}
refresh();
"#;

/// `head` is markup.
fn page(view: &View, head: &str) -> Result<String> {
    Ok(format!(
        "<!DOCTYPE html>\n<html lang=\"en\"><head><meta charset=\"utf-8\">{head}\n\
         <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
         <style>{STYLE}</style>\n<title>{}</title></head><body><main>{}</main></body></html>\n",
        escaped(&view.title),
        body(view)?
    ))
}

/// A file that loads nothing and runs nothing.
pub fn saved(view: &View) -> Result<String> {
    page(
        view,
        &format!("<meta http-equiv=\"Content-Security-Policy\" content=\"{SAVED_POLICY}\">"),
    )
}

pub fn live(view: &View) -> Result<String> {
    page(view, "<script src=\"live.js\" defer></script>")
}
