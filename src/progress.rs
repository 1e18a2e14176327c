//! Progress bars on standard error. They show only on a terminal.

use std::sync::LazyLock;

use indicatif::{MultiProgress, ProgressBar, ProgressFinish, ProgressStyle};

static BARS: LazyLock<MultiProgress> = LazyLock::new(MultiProgress::new);

/// A bar that clears itself when dropped; a counter if the length is unknown.
pub fn bar(title: String, length: Option<u64>) -> ProgressBar {
    let template = if length.is_some() {
        "{msg} {wide_bar} {percent}%, {elapsed} gone, {eta} left"
    } else {
        "{msg} {spinner} {human_pos}"
    };
    let style =
        ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
    let bar = BARS.add(length.map_or_else(ProgressBar::no_length, ProgressBar::new));
    bar.with_style(style)
        .with_message(crate::printable::printable(&title))
        .with_finish(ProgressFinish::AndClear)
}

/// Runs `print` with the bars out of its way.
pub fn pause<T>(print: impl FnOnce() -> T) -> T {
    BARS.suspend(print)
}
